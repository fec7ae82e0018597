"""A recovered source, and what it has to show."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from numpy.typing import NDArray

from paper_problems.bounded_solution import BoundedSolution
from paper_problems.gong2008.weight import Trial
from paper_problems.report.figures import Curve, Figure, Plot


@dataclass(kw_only=True, eq=False)
class SourceSolution(BoundedSolution):
    """The light `state` and the source `control` that `SourceRecovery` has found.

    Attributes:
        power, centre: The integral of u, and the centre of mass of |u|, unless u is zero.
        misfit: The distance from the measurements, relative to their size.
        readings, fitted: What each detector has read and what it would read, if there are any.
        weight_rule, trials: For `weight="auto"`, what chose `weight`, and all that was tried.
    """

    power: float
    centre: list[float] | None
    misfit: float
    readings: NDArray | None
    fitted: NDArray | None
    weight: float
    weight_rule: str | None
    trials: list[Trial]

    def details(self) -> dict[str, Any]:
        details = super().details() | {"source": {"power": self.power, "centre": self.centre}}
        details |= {"misfit": self.misfit, "weight": self.weight, "weight_rule": self.weight_rule}
        details["trials"] = list(map(asdict, self.trials))
        if self.readings is not None and self.fitted is not None:
            details["detectors"] = {
                "readings": self.readings.tolist(),
                "fitted": self.fitted.tolist(),
            }
        return details

    def figures(self) -> dict[str, Figure]:
        figures = super().figures()
        if self.trials:
            figures["weight"] = self._l_curve()
        if self.readings is not None and self.fitted is not None:
            figures["detectors"] = _fit(self.readings.tolist(), self.fitted.tolist())
        return figures

    def _cut(self) -> float | None:
        return self.centre[1] if self.centre and self.domain.dim == 3 else None

    def _control_values(self) -> NDArray:
        """In the whole body, since a source is also looked for by where it is zero."""
        return self.control.x.array

    def _l_curve(self) -> Plot:
        def curve(label: str, trials: list[Trial], **style: Any) -> Curve:
            return Curve(label, [t.misfit for t in trials], [t.norm for t in trials], **style)

        tried = f"weights from {self.trials[0].weight:.2g} to {self.trials[-1].weight:.2g}"
        taken = f"{self.weight:.3g}, by the {self.weight_rule} rule"
        chosen = [trial for trial in self.trials if trial.weight == self.weight]
        curves = [curve(tried, self.trials), curve(taken, chosen, marks_only=True)]
        return Plot("L-curve", "relative misfit", "L² norm of the source", curves)


def _fit(readings: list[float], fitted: list[float]) -> Plot:
    ends = [min(readings), max(readings)]
    curves = [Curve("exact fit", ends, ends), Curve("detectors", readings, fitted, marks_only=True)]
    scale: Literal["log", "linear"] = "log" if min(*readings, *fitted) > 0 else "linear"
    return Plot("Fit at the detectors", "reading", "fitted", curves, scale, scale)
