"""The data files in each paper's folder."""

import tomllib
from importlib import resources
from typing import Any


def about(paper: str) -> dict[str, Any]:
    """The paper's name, citation, problem and errata."""
    return tomllib.loads(_text(paper, "about.toml"))


def published(paper: str) -> dict[str, Any]:
    """Each study's title, printed values and checks. See `paper_problems.report.verdicts`."""
    return tomllib.loads(_text(paper, "published.toml"))


def case_template(paper: str) -> str:
    return _text(paper, "template.toml")


def _text(paper: str, name: str) -> str:
    return (resources.files("paper_problems") / paper / name).read_text("utf-8")
