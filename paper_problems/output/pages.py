"""A solution's HTML page, and the parts that the report shares with it.

A page is made from saved results alone. It is one file, which opens offline.
"""

import base64
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
from latex2mathml.converter import convert
from markupsafe import Markup

from paper_problems import PROBLEMS
from paper_problems.output import files, wording
from paper_problems.output.paper_files import about


def write_case_page(summary: dict[str, Any], folder: Path) -> None:
    """Write summary.html, with those of the summary's pictures that are in the folder."""
    template = environment({"in_words": wording.in_words}).get_template("case.html")
    page = template.render(
        summary=summary,
        title=summary.get("case", {}).get("file", "A solution"),
        about=None if "statement" in summary else about(PROBLEMS[summary["problem"]]),
        facts=wording.summary_facts(summary),
        tables=wording.summary_tables(summary),
        figures=embedded_pictures(folder, summary["figures"]),
        versions=listed_versions(summary["versions"]),
    )
    files.write_text(folder / "summary.html", page)


def environment(
    filters: Mapping[str, Callable[..., Any]], *loaders: jinja2.BaseLoader
) -> jinja2.Environment:
    """Jinja with this package's templates and the filter `math`, beside the caller's own."""
    own_loader = jinja2.PackageLoader("paper_problems.output")
    jinja = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*loaders, own_loader]),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    jinja.filters.update(filters, math=_with_mathml)
    return jinja


def embedded(media_type: str, content: bytes) -> str:
    """A URL that holds the content itself."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def embedded_pictures(folder: Path, names: list[str]) -> dict[str, str]:
    """Such a URL for each of these PNG files that exists, by its name without the ending."""
    paths = [folder / Path(name).name for name in names]
    return {path.stem: embedded("image/png", path.read_bytes()) for path in paths if path.exists()}


def listed_versions(versions: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def _with_mathml(text: str) -> Markup:
    """The text with its LaTeX between dollar signs as MathML, which browsers typeset themselves."""
    pieces = text.split("$")
    pieces[1::2] = [Markup(convert(formula)) for formula in pieces[1::2]]
    return Markup().join(pieces)
