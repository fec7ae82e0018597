"""The figures of a solved case."""

from typing import Any, Literal

from paper_problems.report.fields import gather
from paper_problems.report.figures import Curve, Figure, Plot


def case_figures(solution: Any, summary: dict[str, Any]) -> dict[str, Figure]:
    """By file name. Collective."""
    domain, mark = solution.domain, "" if solution.converged else " (NOT CONVERGED)"
    centre = summary.get("source", {}).get("centre")
    cut = centre[1] if centre and domain.dim == 3 else None
    panels = [
        gather(name.title() + mark, domain, getattr(solution, name), cut=cut)
        for name in ("state", "control")
    ]
    figures: dict[str, Figure] = {"solution": panels}
    if len(levels := summary.get("levels", [])) > 1:
        panels.append(gather("Mesh", domain))
        curve = Curve("indicator", *_columns(levels, "dofs", "error"))
        figures["levels"] = Plot("Adaptive refinement", "vertices", "error indicator", [curve])
    if summary.get("trials"):
        figures["weight"] = _l_curve(summary["trials"], summary["weight"], summary["weight_rule"])
    if "detectors" in summary:
        figures["detectors"] = _fit(**summary["detectors"])
    return figures


def _l_curve(trials: list[dict[str, float]], weight: float, rule: str) -> Plot:
    chosen = [trial for trial in trials if trial["weight"] == weight]
    tried = f"weights from {trials[0]['weight']:.2g} to {trials[-1]['weight']:.2g}"
    taken = f"{weight:.3g}, by the {rule} rule"
    curves = [
        Curve(tried, *_columns(trials, "misfit", "norm")),
        Curve(taken, *_columns(chosen, "misfit", "norm"), marks_only=True),
    ]
    return Plot("L-curve", "relative misfit", "L² norm of the source", curves)


def _fit(readings: list[float], fitted: list[float]) -> Plot:
    ends = [min(readings), max(readings)]
    curves = [Curve("exact fit", ends, ends), Curve("detectors", readings, fitted, marks_only=True)]
    scale: Literal["log", "linear"] = "log" if min(*readings, *fitted) > 0 else "linear"
    return Plot("Fit at the detectors", "reading", "fitted", curves, scale, scale)


def _columns(rows: list[dict[str, float]], x: str, y: str) -> tuple[list[float], list[float]]:
    return [row[x] for row in rows], [row[y] for row in rows]
