"""The two discretisations of the flux control problem, each as a `System`."""

import basix.ufl
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import jeon2013 as forms
from forms.crouzeix_raviart import bubble, crouzeix_raviart
from paper_problems.discrete.discretisation import discretise
from paper_problems.discrete.state import StateEquation
from paper_problems.jeon2013.description import FluxProblem
from paper_problems.jeon2013.iterations import PREFIX, Field, System, derivative_matrix
from paper_problems.model.cell_functions import cell_means, evaluated
from paper_problems.model.terms import Diffusion
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.blocks import join, merged, scaled
from paper_problems.solvers.rounding import ASSEMBLY_ROUNDING
from paper_problems.solvers.symmetry import transposed

#: The keywords that `CellBoundaryMethod` takes. The last two must leave u = 0 on the boundary.
CELL_BOUNDARY_ACCEPTS = ("target", "diffusion", "nonlinearity", "dirichlet", "neumann")
#: The degree of the quadrature rule for F in P1.
_DEGREE = 4


def where_finite(term: Expr) -> Expr:
    """The term, or zero where it has no value.

    log(u) has none in a corner cell whose vertices are all held at 0. No equation sees that cell.
    """
    if not isinstance(term, Expr):
        return term
    return ufl.conditional(abs(term) < 1e300, term, 0)


class CellBoundaryMethod:
    """The paper's: w = v + g G, with the bubble G, and Crouzeix-Raviart for v and p."""

    def __init__(self, data: FluxProblem) -> None:
        data.equation.require_terms("cell-boundary", (Diffusion,))
        self._domain = domain = data.equation.domain
        a = data.equation.diffusion
        delta = data.weight
        dx = data.dx
        constants = fem.functionspace(domain.mesh, ("DG", 0))
        space = crouzeix_raviart(domain.mesh)
        g = fem.Function(constants, name="source")
        v = fem.Function(space)
        p = fem.Function(space, name="control")
        unit_bubble = bubble(domain.mesh, a)
        self._source = g
        self._potential = v + g * unit_bubble
        self.control = p
        self.state = self._potential - delta * p

        edges = Unknowns.interior(domain, space)
        fields = [
            Field("source", Unknowns(domain, constants), g),
            Field("potential", edges, v),
            Field("control", edges, p),
        ]
        bubble_flux = g * self._edge_means(a * ufl.grad(unit_bubble))
        # The part of f_d on edges. It vanishes in the paper, but not where a jumps.
        jumps = forms.flux_jumps(space, self._edge_means(data.target_flux), dx)
        without_f = [
            forms.source(constants, g, -ufl.div(data.target_flux), 0, p, delta, dx),
            forms.cell_boundary(space, v, bubble_flux, a, dx) - jumps,
            forms.reaction_diffusion(space, p, g, a, delta, dx) - jumps,
        ]
        # The functions are still zero, so the residuals are minus the loads.
        rows = zip(fields, without_f, strict=True)
        load = -join(*(field.unknowns.vector(form) for field, form in rows))
        F, dF = data.nonlinearity(self.state)
        nonlinear_terms = [delta * dF * p, 0, -F]
        matrix = derivative_matrix(fields, without_f)
        self.system = System(fields, matrix, load, data.load_size, nonlinear_terms, dx)

    def fields(self) -> dict[str, fem.Function]:
        quadratics = fem.functionspace(self._domain.mesh, ("DG", 2))
        return {
            "state": evaluated(self.state, self._domain, quadratics, "state"),
            "potential": evaluated(self._potential, self._domain, quadratics, "potential"),
            "source": self._source,
        }

    def _edge_means(self, flux: Expr) -> fem.Function:
        """The flux in each cell whose normal part on each edge is the mean of this one's."""
        element = basix.ufl.element("RT", "triangle", 1, discontinuous=True)
        broken = fem.functionspace(self._domain.mesh, element)
        return evaluated(flux, self._domain, broken, "flux")


class PotentialAndControl:
    """The shared P1 discretisation, in the paper's unknowns w = u + δp and p.

    On the Dirichlet parts p is zero, and so w has the data.
    """

    def __init__(self, data: FluxProblem) -> None:
        self._data = data
        # Its operator is solved with only for the first guess.
        self._states = states = StateEquation(data.equation, PREFIX + "start_")
        unknowns = states.unknowns
        delta = data.weight
        self._potential = w = unknowns.function(unknowns.zeros(), "potential", lifted=True)
        self.control = p = fem.Function(states.space, name="control")
        self.state = w - delta * p

        problem = discretise(data.linear_part, PREFIX, states).problem
        F, dF = data.nonlinearity(self.state)
        self.system = System(
            [Field("potential", unknowns, w), Field("control", unknowns, p)],
            _transformed(problem, float(delta.value)),
            join(problem.misfit_vector, -problem.load),
            data.load_size,
            [delta * dF * p, -F],
            ufl.dx(data.equation.domain.mesh, degree=_DEGREE),
            states.operator,
        )

    def extended_boundary_values(self) -> PETSc.Vec:
        """No control, and the state that the Dirichlet values alone give. It lies between them."""
        states = self._states
        load = states.unknowns.vector([], states.equation.bilinear(states.space))
        return join(states.operator.solve_once(load), states.unknowns.zeros())

    def fields(self) -> dict[str, fem.Function]:
        data = self._data
        state = fem.Function(self._states.space, name="state")
        state.x.array[:] = self._potential.x.array - data.weight.value * self.control.x.array
        derivative = where_finite(data.nonlinearity(state).derivative)
        source = -ufl.div(data.target_flux) - data.weight * derivative * self.control
        return {
            "state": state,
            "potential": self._potential,
            "source": cell_means(data.equation.domain, (source, data.dx(degree=2))),
        }


def _transformed(problem: LinearQuadraticProblem, delta: float) -> PETSc.Mat:
    """The optimality system Q u + δAᵀp = q, M p − A u = −f, with u = w − δp.

    The paper observes the equation's own energy. Then Q = Aᵀ, and the system is triangular.
    """
    A = problem.operator.matrix
    Q = problem.misfit_matrix
    upper = scaled(delta, transposed(A) - Q)
    is_triangular = upper.norm() <= ASSEMBLY_ROUNDING * delta * A.norm()
    return merged(
        [
            [Q, None if is_triangular else upper],
            [scaled(-1, A), scaled(delta, A) + problem.controls.mass],
        ]
    )
