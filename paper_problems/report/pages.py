"""The report as an HTML page, with its scoreboard and tables, from saved results alone."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2

from paper_problems import PAPERS
from paper_problems.errors import InputError
from paper_problems.output import files, pages
from paper_problems.output.paper_files import about, published
from paper_problems.output.wording import number
from paper_problems.report import scoreboard, tables, wording
from paper_problems.report.results import read_results
from paper_problems.report.verdicts import Entry, Printed, covers

_FILTERS: dict[str, Callable[..., Any]] = {
    "number": number,
    "deviation": wording.deviation,
    "remarks": wording.remarks,
    "grids": tables.grids,
}


def write_report(out: Path) -> Path:
    """Write the report, the scoreboard and the tables of the papers that have results in `out`."""
    paths = {paper: out / paper / "results.json" for paper in PAPERS}
    results = {paper: read_results(path) for paper, path in paths.items() if path.exists()}
    if not results:
        raise InputError(f"{out} has no saved results; run 'reproduce' first")
    papers = [_paper(paper, saved, out / paper) for paper, saved in results.items()]
    studies = [study for saved in results.values() for study in saved["studies"].values()]
    commands = [study["command"] for study in studies if "command" in study]
    commands = list(dict.fromkeys(commands))
    versions = [pages.listed_versions(saved["versions"]) for saved in results.values()]

    environment = pages.environment(_FILTERS, jinja2.PackageLoader("paper_problems.report"))
    page = environment.get_template("report.html").render(
        COLUMNS=scoreboard.COLUMNS,
        papers=papers,
        missing=[about(paper)["name"] for paper in PAPERS if paper not in results],
        commands=commands,
        versions=list(dict.fromkeys(versions)),
        ranks=sorted({study["ranks"] for study in studies}),
        sizes=sorted({study["size"] for study in studies}),
        seconds=sum(study["seconds"] for study in studies),
    )
    files.write_text(out / "scoreboard.md", scoreboard.markdown(results, commands))
    files.write_text(out / "report.html", page)
    return out / "report.html"


def _paper(paper: str, saved: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Export a paper's tables, and return what the template shows of the paper."""
    (folder / "tables").mkdir(exist_ok=True)
    printed_tables = published(paper)
    studies = {}
    outdated = []
    for name in printed_tables:
        if name not in saved["studies"]:
            continue
        study = saved["studies"][name]
        studies[name] = study | {
            "exports": _export(name, study["entries"], folder / "tables"),
            "pictures": pages.embedded_pictures(folder, study["figures"]),
        }
        if not Printed(printed_tables, name).has_judged(study["entries"]):
            outdated.append(name)

    facts = about(paper)
    total, lines = scoreboard.lines_of(paper, studies)
    return facts | {
        "id": paper,
        "errata": [item | {"entries": _evidence(item, studies)} for item in facts["errata"]],
        "studies": studies,
        "outdated": outdated,
        "total": total,
        "lines": lines,
    }


def _export(name: str, entries: list[Entry], folder: Path) -> dict[str, str]:
    """Write a study's table as CSV and as LaTeX, and return the page's links to download them."""
    texts = {"csv": tables.as_csv(entries), "tex": tables.as_latex(entries)}
    for ending, text in texts.items():
        files.write_text(folder / f"{name}.{ending}", text)
    return {ending: pages.embedded("text/plain", text.encode()) for ending, text in texts.items()}


def _evidence(erratum: Mapping[str, Any], studies: Mapping[str, Any]) -> list[Entry]:
    """The computed entries that an erratum points to."""
    if erratum.get("study") not in studies:
        return []
    return [
        entry
        for entry in studies[erratum["study"]]["entries"]
        if entry["computed"] is not None and covers(erratum, (entry["row"], entry["column"]))
    ]
