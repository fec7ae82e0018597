"""`StateConstrained`: track a target with a state that must stay within bounds."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from forms import liu2009 as forms
from meshes import Domain, transfer
from meshes.geometry import spacings
from meshes.outline import is_convex_polygon
from paper_problems import coefficients, memory
from paper_problems.adaptivity import AdaptiveProblem, EstimatedSolution
from paper_problems.bounds import is_absent
from paper_problems.data import Datum, interpolated
from paper_problems.errors import InputError, one_of, positive
from paper_problems.liu2009 import ALGORITHMS, METHODS, STOPPING_RULES, inequality
from paper_problems.liu2009.discretisations import Data, LagrangeMethod, MorleyMethod
from paper_problems.liu2009.indicator import recovery_defects
from paper_problems.solvers.assembly import boundary_dofs, integrate
from paper_problems.solvers.linear import Outcome

#: Data that jump inside cells, as in Example 5.4, need more than the forms do.
_DEGREE = {1: 20, 2: 20, 3: 6}


@dataclass(kw_only=True, eq=False)
class StateConstrainedSolution(EstimatedSolution):
    """`method` says which discretisation ran. `error` is an indicator, not a bound.

    Attributes:
        contact: P1; 1 at the vertices on the upper bound, −1 on the lower one, and 0 elsewhere.
        multiplier: P1; the multiplier's mass at each vertex, with the sign of `contact`.
        optimality: The projected residual, relative to the load.
    """

    control: fem.Function
    contact: fem.Function
    multiplier: fem.Function
    optimality: float
    _carried: tuple[fem.Function, ...] = field(repr=False)

    @property
    def dofs(self) -> int:
        """The vertices, as in the paper's tables and in `max_dofs`."""
        return self.domain.num_vertices

    @property
    def contact_vertices(self) -> int:
        """How many vertices lie on a bound. Collective."""
        contact = self.contact.x.array[: self.contact.x.index_map.size_local]
        return self.domain.comm.allreduce(int((np.abs(contact) > 0.5).sum()))

    def details(self) -> dict[str, Any]:
        details = {"optimality": self.optimality, "contact_vertices": self.contact_vertices}
        return details | super().details()


class StateConstrained(AdaptiveProblem[StateConstrainedSolution]):
    """Minimise ½‖y − target‖² + (weight/2)‖u − control_target‖² over lower ≤ y ≤ upper, subject
    to −Δy = u, with y = 0 on the boundary. The bounds hold at the vertices.

    Args:
        mesh: A `Domain` from `meshes.refine` is solved on its coarser meshes first.
        method: `morley`, the paper's, is right on convex polygons only, and is the default
            there. `lagrange` holds on any domain, and in 3D.
        algorithm: `newton`, or with `morley` the paper's `sor` (5.1) or `uzawa` (5.2).
        stopping: For those two, `residual`, or the `printed` rule on the change of the iterate.
        petsc_options: Options with the prefix `state_constrained_`.
    """

    def __init__(
        self,
        mesh: Mesh | Domain,
        target: Datum,
        *,
        weight: float,
        control_target: Datum = 0,
        lower: Datum = None,
        upper: Datum = None,
        method: str | None = None,
        algorithm: str = "newton",
        stopping: str = "residual",
        tolerance: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        data = {"target": target, "control_target": control_target, "lower": lower, "upper": upper}
        super().__init__(mesh, data, tolerance, petsc_options)
        self.weight = positive("weight", weight)
        self.algorithm = one_of("algorithm", algorithm, ALGORITHMS)
        self.stopping = one_of("stopping", stopping, STOPPING_RULES)
        suits_morley = is_convex_polygon(self.domain)
        default = "morley" if suits_morley else "lagrange"
        self.method = one_of("method", method or default, METHODS)
        if self.method == "lagrange" and algorithm != "newton":
            raise InputError(f"algorithm: '{algorithm}' needs the method 'morley'")
        if self.method == "morley" and self.domain.dim != 2:
            raise InputError("method: 'morley' needs triangles")
        if self.method == "morley" and not suits_morley and self.domain.comm.rank == 0:
            warnings.warn(
                "'morley' finds the wrong state on a curved or non-convex domain; use 'lagrange'",
                stacklevel=2,
            )
        self._guess: tuple[fem.Function, ...] | None = None

    def _solve(self) -> StateConstrainedSolution:
        domain = self.domain
        self._require_feasible()
        method, (iterations, failure) = self._optimise()
        fields = method.fields()
        indicators = recovery_defects(domain, fields.rough)
        if self.method == "lagrange":
            indicators *= spacings(domain)

        problem = method.inequality
        x = problem.unknowns.array_r
        slack = 1e-13 * problem.unknowns.norm(3)  # the maximum norm
        above, below = x >= problem.upper - slack, x <= problem.lower + slack
        contact, touches = 1.0 * above - below, above | below
        return StateConstrainedSolution(
            domain=domain,
            state=fields.state,
            control=fields.control,
            objective=integrate(fields.cost),
            contact=method.at_vertices(contact, "contact"),
            multiplier=method.at_vertices(touches * problem.multiplier().array_r, "multiplier"),
            optimality=problem.optimality(),
            method=self.method,
            iterations=iterations,
            failure=failure,
            indicators=indicators,
            error=math.sqrt(domain.comm.allreduce(float(indicators @ indicators))),
            _carried=method.parts(),
        )

    def _optimise(self) -> tuple[MorleyMethod | LagrangeMethod, Outcome]:
        domain, degree, guess = self.domain, _DEGREE[self.domain.dim], self._guess
        data = Data(
            coefficients.field("target", self._data["target"], domain, degree),
            coefficients.field("control_target", self._data["control_target"], domain, degree),
            fem.Constant(domain.mesh, self.weight),
            self._data["lower"],
            self._data["upper"],
            ufl.dx(domain.mesh, degree=degree),
        )
        if guess is None and self.algorithm == "newton":
            parts = self._on_coarser(lambda coarse: coarse._optimise()[0].parts())
            guess = parts and tuple(transfer(function, domain) for function in parts)
        if self.method == "lagrange":
            linear = LagrangeMethod(domain, data, guess, self._data["control_target"])
            return linear, inequality.newton(linear.inequality, self.tolerance, domain.dim)
        morley = MorleyMethod(domain, data, guess)
        return morley, self._run(morley)

    def _run(self, method: MorleyMethod) -> Outcome:
        if self.algorithm == "newton":
            return inequality.newton(method.inequality, self.tolerance, 2)
        mass = method.matrix(forms.mass(method.morley.space))
        is_printed = self.stopping == "printed"
        if self.algorithm == "sor":
            return inequality.projected_sor(method.inequality, mass, self.tolerance, is_printed)
        return inequality.uzawa(method.inequality, mass, method.areas(), self.tolerance, is_printed)

    def _require_feasible(self) -> None:
        domain = self.domain
        space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        for key, sign, side in (("lower", 1, "above"), ("upper", -1, "below")):
            if is_absent(self._data[key], -sign * np.inf):
                continue
            values = interpolated(key, self._data[key], domain, space).x.array
            is_beyond = sign * values[boundary_dofs(domain, space)] > 1e-12
            if domain.comm.allreduce(int(is_beyond.sum())):
                raise InputError(f"{key}: is {side} zero on the boundary, where the state is zero")

    def _continued(self, fine: Domain, solution: StateConstrainedSolution) -> Self:
        problem = self._on(fine)
        problem._guess = tuple(transfer(function, fine) for function in solution._carried)
        return problem

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, settings: Mapping[str, Any]) -> float:
        return memory.factorised(dim, cells, 500, 300)
