"""A paper's results.json, which holds the record of each study that has been run."""

from pathlib import Path
from typing import Any

from paper_problems.errors import InputError
from paper_problems.output import files


def read_results(path: Path) -> dict[str, Any]:
    """A file that is not ours is refused, and so never overwritten."""
    try:
        results = files.read_json(path)
        return results | {"studies": dict(results["studies"])}
    except files.UNREADABLE as error:
        raise InputError(f"cannot use {path} ({error}); move it, or choose another --out") from None


def write_results(path: Path, paper: str, ranks: int, studies: dict[str, Any]) -> None:
    content = {
        "paper": paper,
        "versions": files.versions(),
        "ranks": ranks,
        "seconds": sum(study.get("seconds", 0) for study in studies.values()),
        "studies": studies,
    }
    files.write_json(path, content)
