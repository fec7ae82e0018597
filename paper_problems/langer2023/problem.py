"""`Tracking`: steer the solution of a Poisson equation towards a target."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import langer2023 as forms
from meshes import Domain, refine
from meshes.geometry import spacings
from meshes.parallel import extrema
from paper_problems import memory
from paper_problems.adaptivity import AdaptiveProblem, EstimatedSolution
from paper_problems.data import Datum
from paper_problems.errors import InputError, one_of, positive
from paper_problems.langer2023 import MESH_SIZES, METHODS, REGULARIZATIONS, methods
from paper_problems.langer2023.control import coarse_control, nodal_control
from paper_problems.langer2023.target import Target
from paper_problems.solvers.assembly import Unknowns, integrate
from paper_problems.solvers.blocks import product
from paper_problems.solvers.multigrid import Hierarchy, prolongation


@dataclass(frozen=True)
class _Discretisation:
    """What one level hands to the next."""

    unknowns: Unknowns
    hierarchy: Hierarchy
    state: PETSc.Vec
    adjoint: PETSc.Vec
    #: Vertices here over vertices on the previous level, and whether all cells were refined.
    growth: float | None = None
    uniform: bool = False


@dataclass(kw_only=True, eq=False)
class TrackingSolution(EstimatedSolution):
    """`error` is ‖u − ū‖. `adjoint` is p of (5.5), or None for the one-field method."""

    adjoint: fem.Function | None
    _discretisation: _Discretisation = field(repr=False)

    @cached_property
    def control(self) -> fem.Function:
        """The P1 control that gives `state`. Computed on first use, which is collective."""
        return nodal_control(self.domain, self.state)


class Tracking(AdaptiveProblem[TrackingSolution]):
    """Minimise ½‖u − target‖² + ½‖z‖²_ρ subject to −Δu = z, with u = 0 on the boundary.

    Args:
        mesh: Intervals, triangles or tetrahedra.
        target: Any datum of `paper_problems.data`. It may jump.
        regularization: `variable` measures z in H⁻¹ with ρ = h², cell by cell; `energy` in H⁻¹
            and `l2` in L², both with a constant ρ.
        weight: That constant. By default h² or h⁴, with the largest h of the mesh.
        mesh_size: The h of a cell τ: `spacing` is (n! |τ|)^(1/n), and `volume` is |τ|^(1/n).
        method: `direct`, `schur-lumped`, `schur-diagonal`, `schur-plain`, `gmres`, `minres`,
            `bramble-pasciak`, `nested` or `one-field`. With `variable`, the last solves another
            system than the paper's, and is never chosen for you.
        tolerance: For the preconditioned residual, relative to the load.
        warm_start: Whether `adapt` starts each solve from the previous level's solution.
            `one-field` without a `weight` never does, since that costs more than it saves.
        petsc_options: Options with the prefix `tracking_`.
    """

    def __init__(
        self,
        mesh: Mesh | Domain,
        target: Datum,
        *,
        regularization: str = "variable",
        weight: float | None = None,
        mesh_size: str = "spacing",
        method: str | None = None,
        tolerance: float = 1e-8,
        warm_start: bool = True,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(mesh, {"target": target}, tolerance, petsc_options)
        self.regularization = one_of("regularization", regularization, REGULARIZATIONS)
        self.weight = None if weight is None else positive("weight", weight)
        self.mesh_size = one_of("mesh_size", mesh_size, MESH_SIZES)
        self.method = method and one_of("method", method, METHODS)
        self.warm_start = warm_start or method == "nested"
        if weight is not None and regularization == "variable":
            raise InputError(
                "weight: needs regularization 'energy' or 'l2'; 'variable' sets its own"
            )
        if method == "one-field" and regularization == "l2":
            raise InputError("method: 'one-field' does not apply to regularization 'l2'")
        self._start: _Discretisation | None = None

    def recover_control(self, refinements: int = 2) -> fem.Function:
        """The control of Section 5.2: constant on each cell of this problem's mesh.

        For stability the state is solved on that mesh refined `refinements` times uniformly.
        """
        positive("refinements", refinements)
        problem = self
        for _ in range(refinements):
            problem = problem._on(refine(problem.domain))
        return coarse_control(self.domain, problem.domain, problem.solve().state)

    def _solve(self) -> TrackingSolution:
        domain, start = self.domain, self._start or self._cold_start()
        unknowns, state, adjoint = start.unknowns, start.state, start.adjoint
        if unknowns.sizes[1] == 0:
            raise InputError("mesh: has no interior vertex, so the state is zero; refine it")
        method = self.method or _default_method(self.regularization, domain.dim, domain.num_cells)
        target = Target(self._data["target"], domain)
        load, rho = target.load(unknowns), self._rho(unknowns.space)

        if method == "one-field":
            matrix = unknowns.matrix(forms.one_field(unknowns.space, rho))
            hierarchy = None if self.weight is None else start.hierarchy
            iterations, failure = methods.one_field(matrix, load, state, hierarchy, self.tolerance)
            regularization = integrate(forms.energy(unknowns.function(state, "state"), rho))
        else:
            system = self._system(start, rho, load)
            iterations, failure = methods.COUPLED[method](system)
            regularization = adjoint.dot(product(system.weighted, adjoint))

        state_function = unknowns.function(state, "state")
        squares = target.squared_distances(state_function)
        misfit = domain.comm.allreduce(float(squares.sum()))
        return TrackingSolution(
            domain=domain,
            state=state_function,
            adjoint=None if method == "one-field" else unknowns.function(adjoint, "adjoint"),
            objective=(misfit + regularization) / 2,
            method=method,
            iterations=iterations,
            failure=failure,
            indicators=np.sqrt(np.abs(squares)),
            error=math.sqrt(abs(misfit)),
            _discretisation=start,
        )

    def _system(self, start: _Discretisation, rho: Expr, load: PETSc.Vec) -> methods.System:
        space = start.unknowns.space
        weighted = forms.weighted_mass if self.regularization == "l2" else forms.weighted_stiffness
        first, stiffness, mass = start.unknowns.matrices(
            [weighted(space, rho), forms.stiffness(space), forms.mass(space)]
        )
        guess, tolerance = (start.adjoint, start.state), self._tolerance(start)
        return methods.System(first, stiffness, mass, load, *guess, start.hierarchy, tolerance)

    def _rho(self, space: fem.FunctionSpace) -> Expr:
        dim = self.domain.dim
        share = 1 / math.factorial(dim) if self.mesh_size == "volume" else 1.0
        if self.regularization == "variable":
            return forms.local_weight(space, fem.Constant(self.domain.mesh, share))
        spacing = share ** (1 / dim) * extrema(self.domain.comm, spacings(self.domain))[1]
        power = 4 if self.regularization == "l2" else 2
        return fem.Constant(self.domain.mesh, self.weight or spacing**power)

    def _tolerance(self, start: _Discretisation) -> float:
        if self.method != "nested" or start.growth is None:
            return self.tolerance
        alpha, beta = 0.025, 0.5 if start.uniform else 0.75
        return alpha * start.growth ** (-beta / self.domain.dim)  # Table 4

    def _cold_start(self) -> _Discretisation:
        unknowns = Unknowns.interior(self.domain)
        hierarchy = Hierarchy.of(self.domain, unknowns, Unknowns.interior)
        return _Discretisation(unknowns, hierarchy, unknowns.zeros(), unknowns.zeros())

    def _continued(self, fine: Domain, solution: TrackingSolution) -> Self:
        problem, previous = self._on(fine), solution._discretisation
        unknowns = Unknowns.interior(fine)
        if self.method == "one-field" and self.weight is None:
            # It needs no multigrid, and a first guess costs more than the iterations it saves.
            state, adjoint = unknowns.zeros(), unknowns.zeros()
            problem._start = _Discretisation(unknowns, Hierarchy(), state, adjoint)
            return problem
        step = prolongation(previous.unknowns, unknowns, fine)
        state, adjoint = (
            product(step, vector) if self.warm_start else unknowns.zeros()
            for vector in (previous.state, previous.adjoint)
        )
        problem._start = _Discretisation(
            unknowns,
            previous.hierarchy.extended(step),
            state,
            adjoint,
            growth=fine.num_vertices / self.domain.num_vertices,
            uniform=fine.num_cells == 2**fine.dim * self.domain.num_cells,
        )
        return problem

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, settings: Mapping[str, Any]) -> float:
        default = _default_method(settings.get("regularization"), dim, cells)
        method = settings.get("method") or default
        if method == "direct":
            return memory.factorised(dim, cells, 200, 200)
        per_vertex = {"one-field": 500, "gmres": 2200}.get(method, 1500)
        return 300 + per_vertex / math.factorial(dim)


def _default_method(regularization: str | None, dim: int, cells: float) -> str:
    if regularization == "energy":
        return "one-field"
    # The paper's preconditioners assume that ρ goes with the local mesh size.
    return "direct" if regularization == "l2" or dim == 1 or cells < 5000 else "minres"
