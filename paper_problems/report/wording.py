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


def summary_facts(summary: dict[str, Any]) -> dict[str, str]:
    """The main entries of a summary.json, by label."""

    def listed(values: dict[str, Any]) -> str:
        return ", ".join(f"{key} {number(value) or 'NaN'}" for key, value in values.items())

    outcome = "converged" if summary["converged"] else "NOT CONVERGED"
    facts = {
        "problem": summary["problem"],
        "solver": f"{summary['method']}, {outcome}; iterations {summary['iterations']}",
        "size": listed({key: summary[key] for key in ("cells", "dofs", "ranks")}),
        "time": f"{summary['seconds']:.1f} s",
        "objective": number(summary["objective"]) or "NaN",
        "state": listed(summary["state"]),
        "control": listed(summary["control"]),
        "L2 errors": listed(summary["errors"]),
        "flux by region": listed(summary.get("region_flux", {})),
    }
    for key in ("optimality", "indicator", "contact_vertices", "flux", "misfit"):
        facts[key.replace("_", " ")] = number(summary.get(key))
    if summary.get("levels"):
        facts["levels"] = f"{len(summary['levels'])}, stopped by {summary['stopped_by']}"
    if source := summary.get("source"):
        facts["source power"] = number(source["power"])
        facts["source centre"] = ", ".join(map(number, source["centre"] or []))
    if summary.get("weight_rule"):
        facts["weight"] = f"{summary['weight']:.3g}, by the {summary['weight_rule']} rule"
    return {label: text for label, text in facts.items() if text}
