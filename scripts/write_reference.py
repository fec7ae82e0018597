"""Write the two pages of the manual that follow from the code: its keywords, and the errata."""

import re
from pathlib import Path
from typing import Any

from paper_problems import CLASSES, PAPERS, PROBLEMS
from paper_problems.cases.casefile import declared_sections
from paper_problems.core.keywords import Keyword, keywords_of
from paper_problems.output.paper_files import about

DOCS = Path(__file__).parents[1] / "docs"
NOTICE = "<!-- Written by scripts/write_reference.py. Change the code, and run that. -->"


def page(parts: list[str]) -> str:
    return "\n\n".join([*parts, NOTICE]) + "\n"


def table(keywords: dict[str, Keyword]) -> str:
    rows = ["| Key | Value | Meaning |", "|---|---|---|"]
    for key, declared in keywords.items():
        name = f"**`{key}`**" if declared.is_required else f"`{key}`"
        text = declared.description.replace("|", r"\|")
        rows.append(f"| {name} | {declared.kind.name} | {text} |")
    return "\n".join(rows)


def keywords() -> str:
    shared = declared_sections("tracking")
    parts = [
        "# Keywords",
        "The keys of `[data]` and `[solver]` are also the keywords of the problem's class,\n"
        "and those of `[adapt]` the keywords of its method `adapt`. Those in bold are needed.\n"
        "[Case files](case-files.md#values) says how each kind of value is written.",
        "## For all problems",
    ]
    for name in ("mesh", "adapt", "exact"):
        parts += [f"`[{name}]`", table(shared[name])]
    parts += ["`[solver]`", table({"petsc": shared["solver"]["petsc"]})]
    for problem, package in PROBLEMS.items():
        parts += problem_section(problem, package)
    return page(parts)


def problem_section(problem: str, package: str) -> list[str]:
    """The paragraphs and tables of one problem's keywords."""
    declared = keywords_of(package).declared
    python_only = {key: keyword for key, keyword in declared().items() if keyword.section is None}
    return [
        f"## {CLASSES[package]}",
        f'`problem = "{problem}"`, and in `[data]`:',
        table(declared("data")),
        "`[solver]`",
        table(declared("solver")),
        "In Python only:",
        table(python_only),
    ]


def errata() -> str:
    found = [erratum for paper in PAPERS for erratum in about(paper)["errata"]]
    misprints = sum("misprint" in erratum for erratum in found)
    parts = [
        "# Errata",
        f"The five papers have {misprints} misprints that change their numbers, and "
        f"{len(found) - misprints} other places\nwhere the text is silent or does not describe "
        'what was computed. "Inferred" marks a reading\nthat rests on its fit to the printed '
        "numbers alone. The [report](reproducing.md#the-report)\nshows the numbers behind each.",
    ]
    for paper in PAPERS:
        facts = about(paper)
        items = [list_item(erratum) for erratum in facts["errata"]]
        parts += [f"## {facts['name']}", "\n".join(items)]
    return page(parts)


def list_item(erratum: dict[str, Any]) -> str:
    title = erratum["title"]
    if "misprint" in erratum:
        title += " (misprint)"
    # Between $` and `$, GitHub does not read a formula's characters as Markdown.
    text = re.sub(r"\$(.+?)\$", r"$`\1`$", erratum["text"])
    return f"- **{title}.** {text}"


PAGES = {"keywords.md": keywords, "errata.md": errata}

if __name__ == "__main__":
    for name, compose in PAGES.items():
        (DOCS / name).write_text(compose())
