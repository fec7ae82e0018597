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
from paper_problems.output.figures import Curve, Dots, Figure, Plot, l_curve, on_one_scale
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
        details = super().details() | {
            "source": {"power": self.power, "centre": self.centre},
            "misfit": self.misfit,
            "weight": self.weight,
            "weight_rule": self.weight_rule,
            "sources": [asdict(source) for source in self.sources],
            "trials": [asdict(trial) for trial in self.trials],
        }
        if self.readings is not None and self.fitted is not None:
            details["detectors"] = {
                "readings": self.readings.tolist(),
                "fitted": self.fitted.tolist(),
            }
            details["set_aside"] = [asdict(outlier) for outlier in self.set_aside]
        return details

    def figures(self) -> dict[str, Figure]:
        figures = super().figures()
        if self.trials:
            points = {trial.weight: (trial.misfit, trial.norm) for trial in self.trials}
            figures["weight"] = l_curve(points, self.weight, self.weight_rule, "source")
        figures |= self._detector_figures()
        if self.domain.dim == 3:
            for number, source in enumerate(self.sources, start=1):
                planes = cuts(f"Source {number}", self.domain, self.control, source.centre)
                figures[f"source-{number}"] = on_one_scale(*planes)
        return figures

    def fields(self) -> dict[str, fem.Function]:
        names = (f"state_{stem}" for stem in distinct_stems(self.band_states))
        return super().fields() | dict(zip(names, self.band_states.values(), strict=True))

    def _cut(self) -> float | None:
        """A body is cut open at the y of its strongest source."""
        if self.sources and self.domain.dim == 3:
            return self.sources[0].centre[1]
        return None

    def _control_values(self) -> NDArray:
        """The source's values in the whole body, with the zeros outside its region."""
        return self.control.x.array

    def _detector_figures(self) -> dict[str, Figure]:
        """The fit and the readings, with a panel for each band, if there are detectors."""
        if self.readings is None or self.fitted is None or self.positions is None:
            return {}
        bands = list(self.band_states)
        suffixes = [f" at {band}" for band in bands] or [""]
        readings = self.readings.reshape(-1, len(suffixes))
        fitted = self.fitted.reshape(readings.shape)
        is_aside = np.zeros(readings.shape, bool)
        for outlier in self.set_aside:
            column = bands.index(outlier.band) if outlier.band else 0
            is_aside[outlier.detector - 1, column] = True

        fits = []
        dots = []
        for i, suffix in enumerate(suffixes):
            fits.append(_fit_plot(suffix, readings[:, i], fitted[:, i], is_aside[:, i]))
            dots.append(_reading_dots(suffix, self.positions, readings[:, i], is_aside[:, i]))
        return {"detectors": fits[0] if len(fits) == 1 else fits, "readings": dots}


def _fit_plot(suffix: str, readings: NDArray, fitted: NDArray, is_aside: NDArray) -> Plot:
    """Fitted values over readings.

    Those set aside are only counted, since one far-off value would stretch the axes.
    """
    is_kept = ~np.isnan(readings) & ~is_aside
    x = readings[is_kept].tolist()
    y = fitted[is_kept].tolist()
    label = f"detectors, without {is_aside.sum()} set aside" if is_aside.any() else "detectors"
    ends = [min(x, default=1), max(x, default=1)]
    curves = [Curve("exact fit", ends, ends), Curve(label, x, y, marks_only=True)]
    scale: Literal["log", "linear"] = "log" if min([*x, *y], default=0) > 0 else "linear"
    return Plot(f"Fit at the detectors{suffix}", "reading", "fitted", curves, scale, scale)


def _reading_dots(suffix: str, positions: NDArray, readings: NDArray, is_aside: NDArray) -> Dots:
    """The readings at their detectors, with a cross for each that was set aside."""
    kept = readings[~is_aside]
    return Dots(
        title=f"Readings{suffix}",
        positions=positions[~is_aside],
        values=kept,
        is_logarithmic=not (kept <= 0).any(),
        crosses=positions[is_aside],
    )
