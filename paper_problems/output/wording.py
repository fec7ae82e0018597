"""Numbers and a solution's summary as text, for the terminal and the pages alike."""

from typing import Any

#: Keys of summary.json that get no line under their own name. They are part of another line, or
#: are shown in another way.
_WITHOUT_OWN_LINE = {
    "actuators",
    "amplitudes",
    "case",
    "cells",
    "converged",
    "discretisation",
    "dofs",
    "errors",
    "failure",
    "figures",
    "format",
    "iterations",
    "method",
    "outer_history",
    "problem",
    "ranks",
    "reason",
    "seconds",
    "solver",
    "statement",
    "tables",
    "times",
    "versions",
    "warnings",
}
#: A list is spelled out if it has at most as many items as a point has coordinates.
_LONGEST_LIST = 3


def number(value: float | None) -> str:
    """A whole number in full, any other with six digits, and nothing for None."""
    if value is None:
        return ""
    return str(value) if isinstance(value, int) else f"{value:.6g}"


def in_words(value: Any) -> str:
    """A number, a word, a point, or a dict of these. Nothing for None or a long list."""
    if isinstance(value, dict):
        parts = {key: in_words(part) for key, part in value.items()}
        return ", ".join(f"{_label(key)} {text}" for key, text in parts.items() if text)
    if isinstance(value, list):
        if not 0 < len(value) <= _LONGEST_LIST:
            return ""
        return f"({', '.join(map(in_words, value))})"
    return value if isinstance(value, str) else number(value)


def summary_facts(summary: dict[str, Any]) -> dict[str, str]:
    """The entries of a summary.json that fit on a line, by label."""
    facts = _common_facts(summary)
    tables = summary_tables(summary)
    for key, value in summary.items():
        if key in _WITHOUT_OWN_LINE:
            continue
        if key in tables:
            facts |= _table_facts(_label(key), value)
        else:
            facts[_label(key)] = in_words(value)
    facts["L2 errors"] = in_words(summary.get("errors"))
    return {label: text for label, text in facts.items() if text}


def summary_tables(summary: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """The entries of a summary.json that are lists of rows."""
    lists = {key: value for key, value in summary.items() if value and isinstance(value, list)}
    return {key: rows for key, rows in lists.items() if isinstance(rows[0], dict)}


def table_lines(rows: list[dict[str, Any]]) -> list[str]:
    """A table under its heading. The first column is aligned left, and the others right."""
    cells = [[_label(key) for key in rows[0]], *([*map(in_words, row.values())] for row in rows)]
    first_width, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return [
        "  ".join([first.ljust(first_width), *map(str.rjust, others, widths)]).rstrip()
        for first, *others in cells
    ]


def _common_facts(summary: dict[str, Any]) -> dict[str, str]:
    """The first lines of every summary. Files of earlier versions lack `reason` or `solver`."""
    discretisation = ""
    if "reason" in summary:
        discretisation = f"{summary['discretisation']}: {summary['reason']}"
    solver = summary["solver"] if "solver" in summary else summary["method"]
    outcome = "converged" if summary["converged"] else "NOT CONVERGED"
    return {
        "problem": summary["problem"],
        "discretisation": discretisation,
        "solver": f"{solver}, {outcome}; iterations {summary['iterations']}",
        "size": in_words({key: summary[key] for key in ("cells", "dofs", "ranks")}),
        "time": f"{summary['seconds']:.1f} s",
    }


def _table_facts(label: str, rows: list[dict[str, Any]]) -> dict[str, str]:
    """A line for each row of a short table. Of a long one, only the number of rows."""
    if len(rows) > _LONGEST_LIST:
        return {label: str(len(rows))}
    return {f"{label} {position}": in_words(row) for position, row in enumerate(rows, 1)}


def _label(key: str) -> str:
    return key.replace("_", " ")
