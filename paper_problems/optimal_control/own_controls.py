"""A user's own control as unknowns, and a gradient in the form in which that control came."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.discrete.actuators import ActuatorSpace
from paper_problems.discrete.bounds import nodal_values
from paper_problems.discrete.controls import ControlSpace
from paper_problems.discrete.time.controls import AmplitudesInTime, FieldInTime
from paper_problems.errors import InputError
from paper_problems.model.clock import Clock
from paper_problems.model.time_binding import with_time
from paper_problems.model.types import Datum
from paper_problems.optimal_control.amplitudes import by_actuator
from paper_problems.output.series import Series
from paper_problems.solvers.space_time import stacked

type Controls = ControlSpace | ActuatorSpace | FieldInTime | AmplitudesInTime


def unknowns_of(control: Datum, controls: Controls) -> PETSc.Vec:
    """Collective."""
    clock = _clock_if_any(controls)
    if isinstance(controls, ActuatorSpace | AmplitudesInTime):
        return controls.vector(by_actuator("control", control, controls.names, None, clock))
    control = with_time("control", control, clock)
    if isinstance(controls, ControlSpace):
        return controls.unknowns.like(_at_nodes(control, controls))
    assert clock is not None
    steps = clock.grid.steps
    by_step = control if isinstance(control, list | np.ndarray | Series) else [control] * steps
    if len(by_step) != steps:
        raise InputError(f"control: has {len(by_step)} entries for {steps} steps")
    space = controls.space
    rows = [_at_nodes(by_step[step], space) for step in clock.through(clock.grid.control_times)]
    return stacked(space.domain.comm, np.array(rows))


def gradient_like(control: Datum, derivatives: PETSc.Vec, controls: Controls) -> Any:
    """From the derivatives by the unknowns. In time, it is the one for integrals over time too."""
    if clock := _clock_if_any(controls):
        derivatives = derivatives / clock.grid.step_length
    if isinstance(controls, ControlSpace):
        return _represented(derivatives, controls)
    if isinstance(controls, FieldInTime):
        return _by_step(derivatives, controls)
    by_amplitude = controls.amplitudes(derivatives).T
    if isinstance(control, list | tuple | np.ndarray):
        return by_amplitude
    return dict(zip(controls.names, by_amplitude.tolist(), strict=True))


def _clock_if_any(controls: Controls) -> Clock | None:
    return controls.clock if isinstance(controls, FieldInTime | AmplitudesInTime) else None


def _at_nodes(control: Datum, space: ControlSpace) -> NDArray:
    return nodal_values("control", control, space.domain, space.unknowns, space.cells)


def _by_step(derivatives: PETSc.Vec, controls: FieldInTime) -> Series:
    rows = []
    for step in controls.steps(derivatives):
        gradient = _represented(step, controls.space)
        rows.append(gradient.x.array.copy())
    return Series(
        gradient.name, gradient.function_space, controls.clock.grid.times[1:], np.array(rows)
    )


def _represented(derivatives: PETSc.Vec, space: ControlSpace) -> fem.Function:
    gradient = space.function(space.represented(derivatives))
    gradient.name = "gradient"
    return gradient
