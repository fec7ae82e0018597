"""A study's entries as text, for the terminal and the report alike."""

from collections.abc import Iterable

from paper_problems.report.verdicts import Entry


def deviation(entry: Entry) -> str:
    """By how much the computed value exceeds the printed one, if there are both."""
    if entry["computed"] is None or entry["published"] is None:
        return ""
    return f"{entry['computed'] / entry['published'] - 1:+.2%}"


def remarks(entries: Iterable[Entry]) -> list[str]:
    """The distinct reasons and readings of the entries that were run, as footnotes."""
    found = []
    for entry in entries:
        if entry["verdict"] != "not-run":
            found += [entry[key] for key in ("reason", "reading") if key in entry]
    return list(dict.fromkeys(found))
