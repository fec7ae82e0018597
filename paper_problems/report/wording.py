"""Numbers and summaries as text, for the terminal and the pages alike."""

from collections.abc import Iterable
from typing import Any

from paper_problems.report.verdicts import Entry


def number(value: float | None) -> str:
    return "" if value is None else str(value) if isinstance(value, int) else f"{value:.6g}"


def deviation(entry: Entry) -> str:
    computed, published = entry["computed"], entry["published"]
    return "" if None in (computed, published) else f"{computed / published - 1:+.2%}"


def remarks(entries: Iterable[Entry]) -> list[str]:
    """The reasons and readings of the entries that were run, as footnotes."""
    run = [entry for entry in entries if entry["verdict"] != "not-run"]
    return list(
        dict.fromkeys(entry[key] for entry in run for key in ("reason", "reading") if key in entry)
    )


#: The keys that every summary.json has, and that get their own words or none.
_COMMON = {"format", "problem", "converged", "method", "iterations", "failure", "discretisation"}
_COMMON |= {"reason", "cells", "dofs", "ranks", "seconds", "errors", "warnings", "figures"}
_COMMON |= {"case", "versions"}


def summary_facts(summary: dict[str, Any]) -> dict[str, str]:
    """The entries of a summary.json that fit on a line, by label."""
    outcome = "converged" if summary["converged"] else "NOT CONVERGED"
    facts = {
        "problem": summary["problem"],
        "discretisation": "reason" in summary
        and f"{summary['discretisation']}: {summary['reason']}",
        "solver": f"{summary['method']}, {outcome}; iterations {summary['iterations']}",
        "size": in_words({key: summary[key] for key in ("cells", "dofs", "ranks")}),
        "time": f"{summary['seconds']:.1f} s",
    }
    for key, value in summary.items():
        label = key.replace("_", " ")
        if key in summary_tables(summary):
            rows = (
                {f"{label} {n}": row for n, row in enumerate(value, 1)}
                if len(value) < 4
                else {label: len(value)}
            )
            facts |= {name: in_words(row) for name, row in rows.items()}
        elif key not in _COMMON:
            facts[label] = in_words(value)
    facts["L2 errors"] = in_words(summary.get("errors"))
    return {label: text for label, text in facts.items() if text}


def summary_tables(summary: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Its entries that are lists of rows."""
    lists = {key: value for key, value in summary.items() if value and isinstance(value, list)}
    return {key: rows for key, rows in lists.items() if isinstance(rows[0], dict)}


def in_words(value: Any) -> str:
    """A number, a word, a point, or a dict of these. Nothing for None or a long list."""
    if isinstance(value, dict):
        parts = {key: in_words(part) for key, part in value.items()}
        return ", ".join(f"{key.replace('_', ' ')} {text}" for key, text in parts.items() if text)
    if isinstance(value, list):
        return f"({', '.join(map(in_words, value))})" if 0 < len(value) < 4 else ""
    return value if isinstance(value, str) else number(value)
