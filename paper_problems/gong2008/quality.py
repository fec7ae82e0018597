"""Say when a recovered source is not to be trusted."""

import logging

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from meshes.parallel import extrema
from paper_problems.core.keywords import changed
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.solution import Outlier
from paper_problems.gong2008.weighted import WeightedProblem
from paper_problems.solvers.blocks import like, product

log = logging.getLogger(__name__)

#: A fit is poor if its misfit is so many times the noise,
_POOR_FACTOR = 2
#: or without a known noise, if it is above this share.
_POOR_SHARE = 0.1
#: More outliers than this share of the readings are no longer a few faulty detectors.
_FEW_OUTLIERS = 0.1
#: However the errors are weighted, a fit that misses this share of the readings says little.
_UNEXPLAINED = 1 / 3
#: One place is fitted poorly if its error is so many times the mean error, which noise hardly
#: reaches,
_LOCAL_FACTOR = 5
#: and this share of the light there, which the mesh's error hardly does.
_LOCAL_SHARE = 0.25
#: Light below this share of the mean counts as that much, since its errors do little harm.
_DIM = 0.1
#: Light that is negative by less than this share of its maximum is the solver's noise.
_NEGATIVE = 1e-6
#: The warning names so many outliers.
_NAMED = 5


def warn_of_outliers(outliers: list[Outlier]) -> None:
    names = [str(outlier) for outlier in outliers[:_NAMED]]
    if len(outliers) > _NAMED:
        names.append(f"and {len(outliers) - _NAMED} more")
    if names:
        log.warning("readings set aside, since no source explains them: %s", "; ".join(names))


def warn_of_negative_light(
    data: Arguments, lights: list[fem.Function], source: fem.Function
) -> None:
    """P1 keeps no maximum principle on cells that are large against the absorption. Collective."""
    comm = source.function_space.mesh.comm
    ranges = [extrema(comm, light.x.array) for light in lights]
    least, most = min(ranges, key=lambda ends: ends[0] / (abs(ends[1]) or 1))
    least_source, _ = extrema(comm, source.x.array)
    may_have_sinks = least_source < 0 or changed(data).keys() & {"source", "flux"}
    if least < -_NEGATIVE * most and not may_have_sinks and comm.rank == 0:
        log.warning(
            "the light is negative in places, down to %.3g. The mesh may be too coarse: its "
            "edges should be shorter than sqrt(diffusion / absorption)",
            least,
        )


def poor_fit(
    weighted: WeightedProblem, data: Arguments, state: PETSc.Vec, misfit: float
) -> str | None:
    """The words of a warning, or None for a good fit. The same on all ranks."""
    sign = _large_misfit(weighted, data, misfit)
    if weighted.weighting is None:
        sign = sign or _poor_place(weighted, state)
    else:
        sign = sign or _many_outliers(weighted) or _much_unexplained(weighted, state)
    if sign is None:
        return None
    causes = "faulty or noisier measurements, a coarse mesh, or wrong bounds, region or tissues"
    if data.weight != "auto":
        causes = f"too large a weight, {causes}"
    return f"the fit is poor: {sign}, so the source may be far off. Look for {causes}"


def _large_misfit(weighted: WeightedProblem, data: Arguments, misfit: float) -> str | None:
    if data.deviations is not None:
        return f"the misfit is {misfit:.3g} deviations" if misfit > _POOR_FACTOR else None
    allowed = _POOR_FACTOR * data.noise if data.noise else _POOR_SHARE
    counting_noise = weighted.weighting.counting_noise if weighted.weighting else 0
    if misfit <= np.hypot(allowed, _POOR_FACTOR * counting_noise):
        return None
    if data.noise:
        return f"the misfit is {misfit:.1%} for a noise of {data.noise:.1%}"
    return f"the misfit is {misfit:.1%}"


def _many_outliers(weighted: WeightedProblem) -> str | None:
    assert weighted.weighting is not None
    count = np.sum(~np.isnan(weighted.body.table))
    outliers = count - weighted.weighting.is_kept.sum()
    if outliers <= max(_FEW_OUTLIERS * count, len(weighted.body.bands)):
        return None
    return f"{outliers} of {count} readings had to be set aside"


def _much_unexplained(weighted: WeightedProblem, state: PETSc.Vec) -> str | None:
    """A floor from wild negative readings makes any relative misfit look like noise."""
    assert weighted.weighting is not None
    readings = weighted.body.table[weighted.weighting.is_kept]
    error = np.linalg.norm(weighted.fitted(state)[weighted.weighting.is_kept] - readings)
    size = np.linalg.norm(readings)
    if size == 0 or error <= _UNEXPLAINED * size:
        return None
    return f"it misses the readings by {error / size:.0%} of their size"


def _poor_place(weighted: WeightedProblem, state: PETSc.Vec) -> str | None:
    """A dead sample in a field on the boundary adds little to the misfit, but shows where it is."""
    for misfit, light in zip(weighted.misfits, weighted.body.by_band(state), strict=True):
        # These are integrals over the measured boundary, against each vertex's basis function.
        areas = misfit.matrix.getRowSum()
        seen = product(misfit.matrix, light)
        errors = abs(seen - misfit.vector)
        mean_error = errors.sum() / areas.sum()
        mean_light = abs(seen).sum() / areas.sum()
        allowed = np.maximum(
            _LOCAL_SHARE * np.abs(seen.array_r),
            max(_LOCAL_FACTOR * mean_error, _LOCAL_SHARE * _DIM * mean_light) * areas.array_r,
        )
        excess = np.divide(errors.array_r, allowed, out=np.zeros_like(allowed), where=allowed > 0)
        excesses = like(areas, excess)
        if excesses.max()[1] > 1:
            return f"it misses the measurement near ({_peak(weighted, excesses)}) by far"
    return None


def _peak(weighted: WeightedProblem, values: PETSc.Vec) -> str:
    """The coordinates of the vertex with the largest of these values."""
    heights = weighted.body.unknowns.function(values, "excess").x.array
    points = weighted.body.unknowns.space.tabulate_dof_coordinates()[:, : weighted.body.domain.dim]
    own = [(heights.max(), points[heights.argmax()].tolist())] if len(heights) else []
    _, point = max(weighted.body.domain.comm.allreduce(own))
    rounding = 1e-9 * np.linalg.norm(point)
    return ", ".join(f"{x:.3g}" if abs(x) > rounding else "0" for x in point)
