"""Say when a recovered source fits its measurements too badly to be trusted."""

import numpy as np
from petsc4py import PETSc

from paper_problems.gong2008.discretisation import Discretisation
from paper_problems.gong2008.keywords import Arguments
from paper_problems.solvers.blocks import like, product

#: A fit is poor if its misfit is so many times the noise, or without a noise above this share.
_POOR_FACTOR, _POOR_SHARE = 2, 0.1
#: More outliers than this share of the readings are no longer a few faulty detectors.
_FEW_OUTLIERS = 0.1
#: However the errors are weighted, a fit that misses this share of the readings says little.
_UNEXPLAINED = 1 / 3
#: One place is fitted poorly if its error is so many times the mean error, which noise hardly
#: reaches, and this share of the light there, which the mesh's error hardly does.
_LOCAL_FACTOR, _LOCAL_SHARE = 5, 0.25
#: Light below this share of the mean counts as that much, since its errors do little harm.
_DIM = 0.1


def poor_fit(parts: Discretisation, data: Arguments, state: PETSc.Vec, misfit: float) -> str | None:
    """The words of a warning, or None for a good fit. The same on all ranks."""
    sign = _large_misfit(parts, data, misfit)
    if parts.weighting is None:
        sign = sign or _poor_place(parts, state)
    else:
        sign = sign or _many_outliers(parts) or _much_unexplained(parts, state)
    if sign is None:
        return None
    causes = "faulty or noisier measurements, a coarse mesh, or wrong bounds, region or tissues"
    if data.weight != "auto":
        causes = f"too large a weight, {causes}"
    return f"the fit is poor: {sign}, so the source may be far off. Look for {causes}"


def _large_misfit(parts: Discretisation, data: Arguments, misfit: float) -> str | None:
    if data.deviations is not None:
        return f"the misfit is {misfit:.3g} deviations" if misfit > _POOR_FACTOR else None
    allowed = _POOR_FACTOR * data.noise if data.noise else _POOR_SHARE
    counting_noise = parts.weighting.counting_noise if parts.weighting else 0
    if misfit <= np.hypot(allowed, _POOR_FACTOR * counting_noise):
        return None
    if data.noise:
        return f"the misfit is {misfit:.1%} for a noise of {data.noise:.1%}"
    return f"the misfit is {misfit:.1%}"


def _many_outliers(parts: Discretisation) -> str | None:
    assert parts.weighting is not None
    count = np.sum(~np.isnan(parts.table))
    outliers = count - parts.weighting.is_kept.sum()
    if outliers <= max(_FEW_OUTLIERS * count, len(parts.bands)):
        return None
    return f"{outliers} of {count} readings had to be set aside"


def _much_unexplained(parts: Discretisation, state: PETSc.Vec) -> str | None:
    """A floor from wild negative readings makes any relative misfit look like noise."""
    assert parts.weighting is not None
    readings = parts.table[parts.weighting.is_kept]
    error = np.linalg.norm(parts.fitted(state)[parts.weighting.is_kept] - readings)
    size = np.linalg.norm(readings)
    if size == 0 or error <= _UNEXPLAINED * size:
        return None
    return f"it misses the readings by {error / size:.0%} of their size"


def _poor_place(parts: Discretisation, state: PETSc.Vec) -> str | None:
    """A dead sample in a field on the boundary adds little to the misfit, but shows where it is."""
    for observation, light in zip(parts.observations, parts.solver.parts(state), strict=True):
        # These are integrals over the measured boundary, against each vertex's basis function.
        areas = observation.matrix.getRowSum()
        seen = product(observation.matrix, light)
        errors = abs(seen - observation.vector)
        mean_error = errors.sum() / areas.sum()
        mean_light = abs(seen).sum() / areas.sum()
        allowed = np.maximum(
            _LOCAL_SHARE * np.abs(seen.array_r),
            max(_LOCAL_FACTOR * mean_error, _LOCAL_SHARE * _DIM * mean_light) * areas.array_r,
        )
        excess = np.divide(errors.array_r, allowed, out=np.zeros_like(allowed), where=allowed > 0)
        excesses = like(areas, excess)
        if excesses.max()[1] > 1:
            return f"it misses the measurement near ({_peak(parts, excesses)}) by far"
    return None


def _peak(parts: Discretisation, values: PETSc.Vec) -> str:
    """The coordinates of the vertex with the largest of these values."""
    heights = parts.unknowns.function(values, "excess").x.array
    points = parts.unknowns.space.tabulate_dof_coordinates()[:, : parts.domain.dim]
    own = [(heights.max(), points[heights.argmax()].tolist())] if len(heights) else []
    _, point = max(parts.domain.comm.allreduce(own))
    rounding = 1e-9 * np.linalg.norm(point)
    return ", ".join(f"{x:.3g}" if abs(x) > rounding else "0" for x in point)
