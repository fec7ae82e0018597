"""The optimum of `OptimalControl`, and what it has to show."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

from dolfinx import fem
from numpy.typing import NDArray

from paper_problems.core.adaptivity import EstimatedSolution
from paper_problems.core.bounded_solution import BoundedSolution
from paper_problems.optimise.problem import OuterStep
from paper_problems.optimise.weight import Trial
from paper_problems.output import wording
from paper_problems.output.figures import Figure, l_curve

_LOCAL = "local, since the equation is nonlinear"
_FLAT_CELLS = "the error estimate may be far too small, since many cells are flat and obtuse"
#: A mesh is too coarse if the error estimate exceeds this share of the objective.
_TOO_COARSE = 0.05
#: A larger error is given as a number, since the objective may be 0.
_LARGEST_SHARE = 10


@dataclass(frozen=True)
class Actuator:
    """One row of the table of actuators.

    Attributes:
        power: Its amplitude times the integral of its shape.
        bound: The bound that the amplitude rests on, if any.
    """

    name: str
    amplitude: float
    power: float
    bound: Literal["lower", "upper"] | None


@dataclass(kw_only=True, eq=False, repr=False)
class OptimalSolution(BoundedSolution, EstimatedSolution):
    """The optimum of `OptimalControl`.

    For `actuators`, its `control` has the sum of amplitude × shape, as a mean on each cell.

    Attributes:
        costs: The terms of the `objective`, by their keywords.
        actuators: Each one's `name`, `amplitude`, `power` and `bound`.
        contact: P1; 1 at the vertices where the state rests on its upper bound, −1 on its lower
            one, and 0 elsewhere. Without bounds on the state it is None.
        contact_vertices: How many of those vertices there are.
        multiplier: Likewise the mass of their multiplier at each vertex, with the same sign. Its
            sum is what the objective falls by, per unit by which the bounds rise.
        inflow: By boundary part, the integral of (diffusion ∇y)·n: the heat that it conducts in.
        carried: Likewise what `convection` carries in, which is the integral of −y convection·n.
        balance: What the body gains through its `boundary` by conduction, and from each other term
            of the equation. Their `sum` is zero but for the solver's error.
        weight: The one that was used. For `auto`, `weight_rule` has chosen it among the `trials`.
        misfit: With `sensors`, the distance from their readings, relative to the size of those.
        is_local: Whether the equation is nonlinear, so that a better optimum may lie elsewhere.
        outer_steps: How many linearised problems have led to it. That is 1 for a linear equation.
        outer_history: If coefficients depend on the state, each of those steps with its `length`,
            the state's `change`, and the `residual` and `optimality` after it.
        residual: Likewise how much Newton's method would still change the state, against its range.
    """

    _ERROR = "estimate"

    costs: dict[str, float]
    actuators: list[Any]
    contact: fem.Function | None
    contact_vertices: int
    multiplier: fem.Function | None
    inflow: dict[str, float]
    carried: dict[str, float]
    balance: dict[str, float]
    weight: float
    weight_rule: str | None
    trials: list[Trial]
    misfit: float | None
    is_local: bool
    outer_steps: int
    outer_history: list[OuterStep]
    residual: float | None
    _is_estimate_doubtful: bool
    _step_solver: str
    _statement: list[str]

    @property
    def error_estimate(self) -> float | None:
        """About how far the objective lies from that of the continuous problem.

        It is None in time, without convergence, or for data that hold at the solver's points alone.
        """
        return None if math.isnan(self.error) else self.error

    @property
    def amplitudes(self) -> dict[str, Any]:
        """Those of the `actuators`, by name."""
        return {actuator.name: actuator.amplitude for actuator in self.actuators}

    @property
    def solver(self) -> str:
        return f"{self.method} ({self._step_solver})"

    def details(self) -> dict[str, Any]:
        details = super().details() | {"outer_steps": self.outer_steps}
        if self.residual is not None:
            details["residual"] = self.residual
        if self.is_local and self.converged:
            details["optimum"] = _LOCAL
        details |= {"costs": self.costs, "weight": self.weight}
        if self.contact is not None:
            details["contact_vertices"] = self.contact_vertices
        if self.misfit is not None:
            details["misfit"] = self.misfit
        if self.trials:
            details["weight_rule"] = self.weight_rule
            details["trials"] = [asdict(trial) for trial in self.trials]
        details["inflow"] = self.inflow
        if self.carried:
            details["carried"] = self.carried
        details["balance"] = self.balance
        if self.actuators:
            details["amplitudes"] = self.amplitudes
            details["actuators"] = [asdict(actuator) for actuator in self.actuators]
        if self.outer_history:
            steps = enumerate(self.outer_history, 1)
            rows = [{"outer_step": count, **asdict(step)} for count, step in steps]
            details["outer_history"] = rows
        return details | {"statement": self._statement}

    def fields(self) -> dict[str, fem.Function]:
        fields = super().fields()
        if self.error_estimate is None:
            del fields["indicator"]
        return fields

    def figures(self) -> dict[str, Figure]:
        return super().figures() | self._weight_figure()

    def __repr__(self) -> str:
        facts = {"costs": self.costs, "inflow": self.inflow, "carried": self.carried}
        texts = {key: wording.in_words(fact) for key, fact in (self._about_error() | facts).items()}
        lines = [f"  {key.replace('_', ' ')}: {text}" for key, text in texts.items() if text]
        if self.is_local and self.converged:
            lines.append(f"  optimum: {_LOCAL}; {self.outer_steps} outer steps")
        if self.weight_rule:
            lines.append(f"  weight: {self.weight:.3g}, by the {self.weight_rule} rule")
        if self.actuators:
            table = wording.table_lines([asdict(actuator) for actuator in self.actuators])
            lines += [f"  {line}" for line in table]
        return "\n".join([super().__repr__(), *lines])

    def _about_error(self) -> dict[str, Any]:
        return {"error_estimate": self.error_estimate, "accuracy": self._accuracy()}

    def _accuracy(self) -> str | None:
        """A line for the summary, unless all is well."""
        if self.error_estimate is None:
            unreadable = (
                "no error estimate, since some data have no value between the solver's points"
            )
            return unreadable if self.converged else None
        if self.error <= _TOO_COARSE * self.objective:
            return _FLAT_CELLS if self._is_estimate_doubtful else None
        is_share = self.error < _LARGEST_SHARE * self.objective
        amount = f"{self.error / self.objective:.0%}" if is_share else f"{self.error:.2g}"
        return f"the mesh is too coarse: the objective is off by about {amount}; refine, or adapt"

    def _weight_figure(self) -> dict[str, Figure]:
        if not self.trials:
            return {}
        points = {trial.weight: (trial.misfit, trial.norm) for trial in self.trials}
        return {"weight": l_curve(points, self.weight, self.weight_rule, "control")}

    def _contact(self) -> fem.Function | None:
        return self.contact

    def _control_values(self) -> NDArray:
        return self.control.x.array if self.actuators else super()._control_values()
