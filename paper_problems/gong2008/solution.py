"""A recovered source, and what it has to show."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from paper_problems.core.bounded_solution import BoundedSolution
from paper_problems.gong2008.sources import Source
from paper_problems.optimise.weight import Trial
from paper_problems.output.fields import cuts
from paper_problems.output.figures import Curve, Dots, Figure, Plot, on_one_scale
from paper_problems.output.files import distinct_stems


@dataclass(frozen=True)
class Outlier:
    """A reading that was set aside, since no source explains it together with the others.

    Attributes:
        detector: Its row in `detectors`, counted from 1.
        fitted: What the recovered source would make it read.
    """

    detector: int
    band: str | None
    position: list[float]
    reading: float
    fitted: float

    def __str__(self) -> str:
        band = f" at {self.band}" if self.band else ""
        return f"detector {self.detector}{band} reads {self.reading:.3g} for {self.fitted:.3g}"


@dataclass(kw_only=True, eq=False, repr=False)
class SourceSolution(BoundedSolution):
    """The light `state` and the source `control` that `SourceRecovery` has found.

    Attributes:
        power, centre: The integral of u, and the centre of mass of |u|, unless u is zero.
        sources: The separate sources, the strongest first.
        band_states: With `bands`, the light in each. `state` is then their sum.
        misfit: The distance from the measurements, relative to their size, or with `deviations`
            in multiples of those.
        positions, readings, fitted: Where each detector is, what it has read and what it would
            read, if there are any. With `bands`, the last two have a column for each.
        set_aside: The readings that have no part in the result, nor in `misfit`.
        weight_rule, trials: For `weight="auto"`, what chose `weight`, and all that was tried.
    """

    power: float
    centre: list[float] | None
    misfit: float
    sources: list[Source]
    band_states: dict[str, fem.Function]
    positions: NDArray | None = None
    readings: NDArray | None = None
    fitted: NDArray | None = None
    set_aside: list[Outlier] = field(default_factory=list)
    weight: float
    weight_rule: str | None
    trials: list[Trial]

    def details(self) -> dict[str, Any]:
        details = super().details() | {"source": {"power": self.power, "centre": self.centre}}
        details |= {"misfit": self.misfit, "weight": self.weight, "weight_rule": self.weight_rule}
        details["sources"] = list(map(asdict, self.sources))
        details["trials"] = list(map(asdict, self.trials))
        if self.readings is not None and self.fitted is not None:
            details["detectors"] = {
                "readings": self.readings.tolist(),
                "fitted": self.fitted.tolist(),
            }
            details["set_aside"] = list(map(asdict, self.set_aside))
        return details

    def figures(self) -> dict[str, Figure]:
        figures = super().figures()
        if self.trials:
            figures["weight"] = self._l_curve()
        if self.readings is not None and self.fitted is not None and self.positions is not None:
            names = [f" at {name}" for name in self.band_states] or [""]
            readings, fitted = (
                np.reshape(a, (-1, len(names))).T for a in (self.readings, self.fitted)
            )
            is_aside = np.zeros(readings.shape, bool)
            for outlier in self.set_aside:
                band = list(self.band_states).index(outlier.band) if outlier.band else 0
                is_aside[band, outlier.detector - 1] = True
            fits = list(map(_fit, names, readings, fitted, is_aside))
            figures["detectors"] = fits[0] if len(fits) == 1 else fits
            figures["readings"] = [
                Dots(
                    title=f"Readings{name}",
                    positions=self.positions[~aside],
                    values=values[~aside],
                    is_logarithmic=not (values[~aside] <= 0).any(),
                    crosses=self.positions[aside],
                )
                for name, values, aside in zip(names, readings, is_aside, strict=True)
            ]
        for number, source in enumerate(self.sources if self.domain.dim == 3 else [], 1):
            planes = cuts(f"Source {number}", self.domain, self.control, source.centre)
            on_one_scale(*planes)
            figures[f"source-{number}"] = [*planes]
        return figures

    def fields(self) -> dict[str, fem.Function]:
        names = (f"state_{stem}" for stem in distinct_stems(self.band_states))
        return super().fields() | dict(zip(names, self.band_states.values(), strict=True))

    def _cut(self) -> float | None:
        return self.sources[0].centre[1] if self.sources and self.domain.dim == 3 else None

    def _control_values(self) -> NDArray:
        """The source's values in the whole body, with the zeros outside its region."""
        return self.control.x.array

    def _l_curve(self) -> Plot:
        def curve(label: str, trials: list[Trial], **style: Any) -> Curve:
            return Curve(label, [t.misfit for t in trials], [t.norm for t in trials], **style)

        tried = f"weights from {self.trials[0].weight:.2g} to {self.trials[-1].weight:.2g}"
        taken = f"{self.weight:.3g}, by the {self.weight_rule} rule"
        chosen = [trial for trial in self.trials if trial.weight == self.weight]
        curves = [curve(tried, self.trials), curve(taken, chosen, marks_only=True)]
        return Plot("L-curve", "relative misfit", "norm of the source", curves)


def _fit(band: str, readings: NDArray, fitted: NDArray, is_aside: NDArray) -> Plot:
    """Those set aside are only counted, since a wild one would leave no room for the others."""
    is_kept = ~np.isnan(readings) & ~is_aside
    x, y = (values[is_kept].tolist() for values in (readings, fitted))
    label = f"detectors, without {is_aside.sum()} set aside" if is_aside.any() else "detectors"
    ends = [min(x, default=1), max(x, default=1)]
    curves = [Curve("exact fit", ends, ends), Curve(label, x, y, marks_only=True)]
    scale: Literal["log", "linear"] = "log" if min([*x, *y], default=0) > 0 else "linear"
    return Plot(f"Fit at the detectors{band}", "reading", "fitted", curves, scale, scale)
