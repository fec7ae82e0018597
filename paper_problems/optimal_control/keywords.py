"""The keywords of `OptimalControl`, and so the keys of its case files."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, get_args

from paper_problems.core import keywords as kinds
from paper_problems.core import shared_keywords as shared
from paper_problems.core.keywords import Kind, changed, choice, keyword
from paper_problems.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from paper_problems.model.types import Datum, Place

Method = Literal["active-set", "interior-point"]
TimeScheme = Literal["euler", "sdirk2"]

#: The control is one of these, or else acts everywhere.
_CONTROLS = ("control_region", "control_boundary", "control_dirichlet", "actuators")
_OBSERVATIONS = ("target", "boundary_target", "sensors", "flux_target", "final_target")
_IN_TIME = ("steps", "initial", "capacity", "final_target", "time_scheme")
#: Each step costs a solve in every sweep, so more would never end.
_MOST_STEPS = 1_000_000


def _not_negative(key: str, value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{key}: must be a number that is not negative, not {value!r}")
    return float(value)


def _weight(key: str, value: Any) -> float | str:
    return value if isinstance(value, str) and value == "auto" else _not_negative(key, value)


def _shapes(key: str, shapes: Any) -> dict[str, Any]:
    if not isinstance(shapes, Mapping) or not shapes:
        raise InputError(f"{key}: must give each a name and a shape, like left = 'x < 0.25'")
    return {str(name): shape for name, shape in shapes.items()}


class Arguments(
    shared.Controlled,
    shared.TargetRegion,
    shared.BoundaryConditions,
    shared.Coefficients,
    shared.Common,
):
    OF_THE_STATE = ("diffusion", "reaction", "source", "neumann", "robin")

    weight: float | Literal["auto"] = keyword(
        Kind("number", _weight, ("auto",)),
        "The cost of the control, against the misfit. It may be 0 if the control has both bounds, "
        "or for stationary `actuators`. `auto` fits the `sensors` to their `noise`.",
    )
    target: Datum | None = keyword(kinds.DATUM, "The wanted state.", default=None, kw_only=False)
    boundary_target: Datum | None = keyword(
        kinds.TARGETS_BY_PART,
        "The wanted state by boundary part. Here `rest`, or one datum instead of the table, stands "
        "for all of the boundary that this table does not name.",
        default=None,
    )
    sensors: ArrayLike | None = keyword(
        kinds.POINTS,
        "Rows of a point in the mesh and a reading; in time, of t, a point and a reading. They "
        "cost half the mean of (y − reading)².",
        default=None,
    )
    noise: float | None = keyword(
        kinds.SHARE,
        "For the weight `auto`: the size of the readings' errors, relative to the readings.",
        default=None,
    )
    convection: Datum | None = keyword(
        kinds.DATUM,
        "A vector: the velocity, which for heat is multiplied by the heat capacity per volume.",
        default=None,
    )
    guess: Datum | None = keyword(
        kinds.DATUM,
        "For a nonlinear equation, the state to start from. By default the data suggest one.",
        default=None,
    )
    control_dirichlet: Place | None = keyword(
        kinds.PARTS,
        "The control is the state's value on these parts, and costs its L² norm there.",
        default=None,
    )
    actuators: Mapping[str, Datum] | None = keyword(
        Kind(kinds.SHAPES.name, _shapes),
        "The control is a sum of amplitude × shape. This table has each one's name and shape: a "
        "datum, or a region's name. The control's bounds and costs are then the amplitudes'.",
        default=None,
    )
    control_space: shared.ControlElement | None = keyword(
        choice(*get_args(shared.ControlElement)),
        "A control in the cells is `P0`, the default, or `P1`. One on the boundary is P1.",
        default=None,
    )
    control_target: Datum = keyword(
        kinds.CONTROL_DATUM,
        "The control that costs nothing. For `actuators`, a number or numbers by name.",
        default=0,
    )
    sparsity: float = keyword(
        Kind("number", _not_negative),
        "The cost of the control's L¹ norm. It makes the control zero where it helps little.",
        default=0,
    )
    control_lower: Datum | None = keyword(
        kinds.CONTROL_DATUM,
        "A lower bound, at the control's nodes. For `actuators`, a number or numbers by name.",
        default=None,
    )
    control_upper: Datum | None = keyword(
        kinds.CONTROL_DATUM, "Likewise an upper bound for the control.", default=None
    )
    state_lower: Datum | None = keyword(
        kinds.BOUND, "A lower bound for the state, at all vertices.", default=None
    )
    state_upper: Datum | None = keyword(
        kinds.BOUND, "Likewise an upper bound for it.", default=None
    )
    duration: float | None = keyword(
        kinds.POSITIVE,
        "With it, the equation holds in time, from t = 0 to this. All data may then depend on t.",
        default=None,
    )
    steps: int | None = keyword(
        kinds.whole(1, _MOST_STEPS),
        "In time, the number of equal steps. The control is constant on each.",
        default=None,
    )
    initial: Datum | None = keyword(
        kinds.DATUM, "In time, the state at t = 0. By default it is 0.", default=None
    )
    capacity: Datum | None = keyword(
        kinds.DATUM,
        "In time, the positive factor of dy/dt, such as the heat capacity per volume. By default "
        "it is 1.",
        default=None,
    )
    final_target: Datum | None = keyword(
        kinds.DATUM, "In time, the wanted state at the end.", default=None
    )
    time_scheme: TimeScheme | None = keyword(
        choice(*get_args(TimeScheme)),
        "In time, `euler` is implicit Euler, and the default. `sdirk2` is of second order, and "
        "takes two solves for each step.",
        default=None,
        section="solver",
    )
    method: Method | None = shared.method(
        get_args(Method),
        "`interior-point` takes every problem. `active-set` needs a positive weight, and takes no "
        "`actuators`, `sparsity` or state bounds. The default is the one that is usually faster.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = changed(self).keys()
        self._check_time(given)
        controls = [key for key in _CONTROLS if key in given]
        if len(controls) > 1:
            raise InputError(f"{controls[1]}: does not go with {controls[0]}; the control is one")
        if given.isdisjoint({*_OBSERVATIONS, "control_target", "state_lower", "state_upper"}):
            keys = [key for key in _OBSERVATIONS if self.duration or key not in _IN_TIME]
            raise InputError(f"target: is missing; give at least one of {', '.join(keys)}")
        if self.weight == 0 and given.isdisjoint({*_OBSERVATIONS, "sparsity"}):
            raise InputError("weight: 0 leaves no cost at all, since there is no target")
        if "target_region" in given and given.isdisjoint({"target", "flux_target", "final_target"}):
            raise InputError("target_region: needs a target, a flux_target or a final_target")
        self._check_control_space()
        self._check_automatic_weight()
        for field in ("control", "state"):
            shared.require_ordered(self, f"{field}_lower", f"{field}_upper")
        if self.method == "active-set" and (beyond := self._beyond_active_sets()):
            raise InputError(f"method: 'active-set' does not take {beyond}; use 'interior-point'")

    @property
    def _first_method(self) -> Method:
        is_bounded = self.control_lower is not None or self.control_upper is not None
        # The active set of a Dirichlet control takes dozens of steps to settle.
        is_slow = is_bounded and self.control_dirichlet is not None
        if self.method:
            return self.method
        return "interior-point" if is_slow or self._beyond_active_sets() else "active-set"

    def _beyond_active_sets(self) -> str | None:
        """What the problem has that only the interior-point method takes."""
        if self.weight == 0:
            return "a weight of 0"
        keys = ("state_lower", "state_upper", "sparsity", "actuators")
        return next((key for key in keys if key in changed(self)), None)

    def _check_time(self, given: Collection[str]) -> None:
        if self.duration is None and (keys := [key for key in _IN_TIME if key in given]):
            raise InputError(f"{keys[0]}: needs a duration; without one the problem is stationary")
        if self.duration is not None and self.steps is None:
            raise InputError("steps: is missing; a duration needs the number of its steps")

    def _check_control_space(self) -> None:
        if self.control_space and self.actuators is not None:
            raise InputError("control_space: does not go with actuators")
        is_on_boundary = self.control_boundary is not None or self.control_dirichlet is not None
        if self.control_space == "P0" and is_on_boundary:
            raise InputError("control_space: a control on the boundary is P1")

    def _check_automatic_weight(self) -> None:
        if self.weight == "auto" and (self.sensors is None or self.noise is None):
            raise InputError("weight: 'auto' needs sensors, and their noise")
        if self.weight != "auto" and self.noise is not None:
            raise InputError("noise: needs weight = 'auto'")
