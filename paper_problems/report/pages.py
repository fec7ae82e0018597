"""The two HTML pages, from saved results alone. Each is one file, which opens offline."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
from latex2mathml.converter import convert
from markupsafe import Markup

from paper_problems import PAPERS, PROBLEMS
from paper_problems.errors import InputError
from paper_problems.output import files
from paper_problems.output.paper_files import about, published
from paper_problems.report import scoreboard, tables, wording
from paper_problems.report.verdicts import Printed, covers


def write_report(out: Path) -> Path:
    """Write the report, the scoreboard and the tables of the papers that have results in `out`."""
    paths = {paper: out / paper / "results.json" for paper in PAPERS}
    results = {paper: files.saved_results(path) for paper, path in paths.items() if path.exists()}
    if not results:
        raise InputError(f"{out} has no saved results; run 'reproduce' first")
    papers = [_paper(paper, saved, out / paper) for paper, saved in results.items()]
    runs = [study for saved in results.values() for study in saved["studies"].values()]
    commands = list(dict.fromkeys(study["command"] for study in runs if "command" in study))
    page = _render(
        "report.html",
        papers=papers,
        missing=[about(paper)["name"] for paper in PAPERS if paper not in results],
        commands=commands,
        versions=list(dict.fromkeys(_listed(saved["versions"]) for saved in results.values())),
        ranks=sorted({study["ranks"] for study in runs}),
        sizes=sorted({study["size"] for study in runs}),
        seconds=sum(study["seconds"] for study in runs),
    )
    files.write_text(out / "scoreboard.md", scoreboard.markdown(results, commands))
    files.write_text(out / "report.html", page)
    return out / "report.html"


def write_case_page(summary: dict[str, Any], folder: Path) -> None:
    page = _render(
        "case.html",
        summary=summary,
        title=summary.get("case", {}).get("file", "A solution"),
        about=about(PROBLEMS[summary["problem"]]),
        facts=wording.summary_facts(summary),
        tables=wording.summary_tables(summary),
        figures=_pictures(folder, summary["figures"]),
        versions=_listed(summary["versions"]),
    )
    files.write_text(folder / "summary.html", page)


def _paper(paper: str, saved: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    studies = {}
    (folder / "tables").mkdir(exist_ok=True)
    printed_tables = published(paper)
    for name in filter(saved["studies"].__contains__, printed_tables):
        study = saved["studies"][name]
        exports = {"csv": tables.as_csv(study["entries"]), "tex": tables.as_latex(study["entries"])}
        for ending, text in exports.items():
            files.write_text(folder / "tables" / f"{name}.{ending}", text)
        studies[name] = study | {
            "pictures": _pictures(folder, study["figures"]),
            "exports": {
                key: embedded("text/plain", text.encode()) for key, text in exports.items()
            },
        }
    facts = about(paper)
    for erratum in facts["errata"]:
        entries = studies.get(erratum.get("study"), {}).get("entries", [])
        computed = [entry for entry in entries if entry["computed"] is not None]
        erratum["entries"] = [e for e in computed if covers(erratum, (e["row"], e["column"]))]
    total, lines = scoreboard.lines_of(paper, studies)
    outdated = [
        name
        for name, study in studies.items()
        if not Printed(printed_tables, name).has_judged(study["entries"])
    ]
    return dict(facts, id=paper, studies=studies, outdated=outdated, total=total, lines=lines)


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("paper_problems.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": wording.number, "deviation": wording.deviation}
    environment.filters |= {"in_words": wording.in_words}
    environment.filters |= {"grids": tables.grids, "remarks": wording.remarks, "math": _math}
    return environment.get_template(template).render(COLUMNS=scoreboard.COLUMNS, **values)


def _math(text: str) -> Markup:
    """The text with its LaTeX between dollar signs as MathML, which browsers typeset themselves."""
    pieces = enumerate(text.split("$"))
    return Markup().join(
        Markup(convert(piece)) if number % 2 else piece for number, piece in pieces
    )


def _pictures(folder: Path, names: list[str]) -> dict[str, str]:
    paths = [folder / Path(name).name for name in names]
    return {path.stem: embedded("image/png", path.read_bytes()) for path in paths if path.exists()}


def embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _listed(versions: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in versions.items())
