"""From an optimiser's vectors to the functions and numbers of an `OptimalSolution`."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from paper_problems.core.bounded_solution import Support
from paper_problems.discrete.actuators import ActuatorSpace
from paper_problems.discrete.controls import ControlSpace, SteeringSpace
from paper_problems.discrete.discretisation import Discretisation
from paper_problems.discrete.flows import Supply, flows_of
from paper_problems.discrete.time.discretisation import DiscretisationInTime
from paper_problems.estimate.estimate import Estimate
from paper_problems.optimal_control.cost import Cost
from paper_problems.optimal_control.discretised import P1
from paper_problems.optimal_control.result_in_time import attributes_in_time
from paper_problems.optimal_control.solution import Actuator, OptimalSolution
from paper_problems.optimal_control.solution_in_time import SolutionInTime
from paper_problems.optimise.problem import Optimum
from paper_problems.optimise.weight import WeightChoice
from paper_problems.solvers.blocks import like

_BOUND_NAMES: dict[float, Any] = {-1: "lower", 0: None, 1: "upper"}


def solution_of(
    cost: Cost,
    optimum: Optimum,
    method: str,
    choice: WeightChoice,
    statement: list[str],
    *,
    is_affine: bool,
) -> OptimalSolution:
    p1 = cost.p1
    domain = p1.states.equation.domain
    costs = cost.terms(optimum.control, optimum.state, choice.weight)
    objective = sum(costs.values())
    misfit = cost.relative_misfit(optimum.state)
    kind: type[OptimalSolution]
    if isinstance(p1, DiscretisationInTime):
        kind, attributes = SolutionInTime, attributes_in_time(p1, optimum)
    else:
        kind, attributes = OptimalSolution, _stationary_attributes(p1, optimum)
    estimate = Estimate.none(domain.num_owned_cells)
    if isinstance(p1, Discretisation) and not optimum.failure:
        p1.forget_solvers()
        PETSc.garbage_cleanup(domain.comm)
        estimate = Estimate.of(p1, optimum, choice.weight, objective)
    flows = attributes.pop("flows")
    assert optimum.optimality is not None
    return kind(
        domain=domain,
        **attributes,
        objective=objective,
        error=estimate.error,
        indicators=estimate.indicators,
        costs=costs,
        misfit=misfit,
        inflow=flows.inflow,
        carried=flows.carried,
        balance=flows.balance | {"sum": sum(flows.balance.values())},
        weight=choice.weight,
        weight_rule=choice.rule,
        trials=choice.trials,
        reason=_reason(p1),
        method=method,
        iterations=optimum.iterations,
        inner_iterations=optimum.inner_iterations,
        optimality=optimum.optimality,
        outer_steps=len(optimum.history) if optimum.residual is not None else 1,
        outer_history=list(optimum.history),
        residual=optimum.residual,
        is_local=not is_affine,
        _is_estimate_doubtful=estimate.is_doubtful,
        failure=optimum.failure,
        _step_solver=optimum.method,
        _statement=statement,
    )


def _reason(p1: P1) -> str:
    reason = "the state is P1"
    if upwinding := p1.states.equation.upwinding:
        reason += f", upwinded for cell Péclet numbers up to {upwinding.peclet:.2g}"
    if isinstance(p1, DiscretisationInTime):
        reason += f", and its steps are those of {p1.evolution.grid.scheme.title}"
    return reason


def _stationary_attributes(p1: Discretisation[Any], optimum: Optimum) -> dict[str, Any]:
    states = p1.states
    state = states.function(optimum.state)
    supply: Supply | None
    if isinstance(p1.controls, ActuatorSpace):
        supply, of_control = _of_actuators(p1.controls, optimum)
    else:
        supply, of_control = _of_field(p1.controls, optimum)
    # In a steered row, the adjoint's unknown is the multiplier of y = u. The adjoint is zero there.
    adjoint = states.without_steered(optimum.adjoint)
    return {
        "state": state,
        "adjoint": states.unknowns.function(adjoint, "adjoint"),
        "flows": flows_of(states, state, supply),
        **of_control,
        **_of_state_bounds(p1, optimum),
    }


def _of_field(space: ControlSpace, optimum: Optimum) -> tuple[Supply | None, dict[str, Any]]:
    control = space.function(optimum.control, lifted=True)
    sides = space.function(space.admissible.sides(optimum.control))
    support = Support(space.measure, space.cells, space.facets, optimum.control, sides)
    supply = None
    if not isinstance(space, SteeringSpace):
        supply = Supply(control, space.measure, space.facets)
    return supply, {"control": control, "actuators": [], "_support": support}


def _of_actuators(space: ActuatorSpace, optimum: Optimum) -> tuple[Supply, dict[str, Any]]:
    amplitudes = space.amplitudes(optimum.control)
    sides = space.amplitudes(space.admissible.sides(optimum.control))
    columns = zip(space.names, amplitudes.tolist(), space.integrals.tolist(), sides, strict=True)
    actuators = [
        Actuator(name, amplitude, amplitude * integral, _BOUND_NAMES[side])
        for name, amplitude, integral, side in columns
    ]
    source = space.source(amplitudes)
    control = space.cell_means(source)
    control.name = "control"
    support = Support(space.measure, space.cells, None, optimum.control, None)
    attributes = {"control": control, "actuators": actuators, "_support": support}
    return Supply(source, space.measure), attributes


def _of_state_bounds(p1: Discretisation[Any], optimum: Optimum) -> dict[str, Any]:
    multiplier = optimum.multiplier
    if p1.nodal_state_bounds is None or multiplier is None:
        return {"contact": None, "contact_vertices": 0, "multiplier": None}
    unknowns = p1.states.unknowns
    sides = like(multiplier, np.sign(multiplier.array_r))
    return {
        "contact": unknowns.function(sides, "contact"),
        "contact_vertices": round(abs(sides).sum()),
        "multiplier": unknowns.function(multiplier, "multiplier"),
    }
