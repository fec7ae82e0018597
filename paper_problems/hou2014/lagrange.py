"""The problem in the shared P1 discretisation, and the paper's four fields from its optimum."""

from dolfinx import fem

from meshes import Domain
from paper_problems.discrete.controls import ControlSpace
from paper_problems.discrete.discretisation import Discretisation, discretise
from paper_problems.hou2014.description import PREFIX, describe, flux_target
from paper_problems.hou2014.keywords import Arguments
from paper_problems.model.cell_functions import cell_means
from paper_problems.model.coefficients import rule_for
from paper_problems.optimise.problem import Optimum

type P1 = Discretisation[ControlSpace]

#: The degree of the quadrature rule for the data.
_DEGREE = 6


def in_p1(domain: Domain, data: Arguments) -> P1:
    return discretise(describe(domain, data, _DEGREE, data.control_space or "P0"), PREFIX)


def p1_fields(p1: P1, optimum: Optimum) -> dict[str, fem.Function]:
    """The fluxes are their means on each cell."""
    equation = p1.states.equation
    state = p1.states.function(optimum.state)
    adjoint = p1.states.unknowns.function(optimum.adjoint, "adjoint")
    dx = rule_for(equation.diffusion, equation.dx, 0)
    adjoint_flux = [(equation.flux(adjoint), dx)]
    if target := flux_target(p1.observations, equation):  # its misfit loads (2.31)
        misfit = target.values - equation.flux(state)
        adjoint_flux.append((equation.diffusion * misfit, target.measure))
    return {
        "state": state,
        "flux": cell_means(equation.domain, (equation.flux(state), dx)),
        "adjoint": adjoint,
        "adjoint_flux": cell_means(equation.domain, *adjoint_flux),
    }
