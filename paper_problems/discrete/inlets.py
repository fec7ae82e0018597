"""Check a flow that comes in where the state has no given value.

It then brings in the body's own heat again. If nothing else holds the state upstream, the solution
grows like the exponential of the Péclet number, and no mesh or precision can follow that.
"""

import warnings

import ufl

from paper_problems.discrete.state import StateEquation
from paper_problems.errors import AccuracyWarning, ConvergenceError, InputError
from paper_problems.model.boundary import Flux, Part
from paper_problems.optimise.problem import Operator
from paper_problems.solvers.assembly import integrate

#: In a sound problem, the flow brings a uniform source's heat back a few times at most.
_DOUBTFUL = 100
#: Beyond this, rounding alone moves the state by a percent or more.
_SINGULAR = 1e10
_ADVICE = "Give the part where it enters a dirichlet condition"


def check_inlets(states: StateEquation, operator: Operator) -> None:
    """Warn or refuse, by how much of a uniform source's heat the flow brings back. Collective."""
    equation = states.equation
    domain = equation.domain
    entering = ufl.max_value(equation.inward_speed(), 0)
    ds = Part(domain, equation.facets_with(Flux)).outer().ds
    if integrate(entering * ds) == 0:
        return
    source = states.uniform_heating()
    cause = "convection: the flow enters where the state has no given value"
    singular = InputError(f"{cause}, which leaves the equation nearly singular. {_ADVICE}")
    try:
        response = operator(source)
    except ConvergenceError:
        raise singular from None
    function = states.unknowns.function(response, "response")
    returned = abs(integrate(entering * function * ds)) / (source.sum() or 1)
    has_wrong_sign = -response.min()[1] > response.max()[1]
    if has_wrong_sign or not returned < _SINGULAR:
        raise singular
    if returned > _DOUBTFUL and domain.comm.rank == 0:
        remark = f"{cause}, and magnifies a source {returned:.2g} times. The result may be far off"
        warnings.warn(f"{remark}. {_ADVICE}", AccuracyWarning, stacklevel=2)
