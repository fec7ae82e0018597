"""The optimality system in (g, v, p) or (w, p), solved by SNES. Prefix: `flux_control_`.

Without the terms in F, its Jacobian is constant and block triangular. A Newton step with that
matrix is exactly one Gauss-Seidel sweep (5.5) to (5.7).
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms.jit import compile_form
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.blocks import diagonal_matrix, join, merged, product, split
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.linear import Outcome, factorisation
from paper_problems.solvers.options import Options, nested
from paper_problems.solvers.rounding import SUM_ROUNDING, term_sizes
from paper_problems.solvers.snes import CONVERGED, DIVERGED, Equations, solve_by_snes

log = logging.getLogger(__name__)

PREFIX = "flux_control_"
#: If a step still leaves the domain of F after so many halvings, the iterate lies on its edge.
_HALVINGS = 13
#: The default of `snes_max_it`. It is low, since Newton's method takes over from a slow sweep.
_MAX_STEPS = 60
#: An iteration has diverged once its residual has grown by this factor.
_DIVERGENCE = 1e4
#: Where multigrid solves the blocks: each sweep gains three digits, and FGMRES needs only one.
_BLOCK_TOLERANCE = {"sweep": 1e-3, "newton": 1e-1}


class Field(NamedTuple):
    """One block of the unknowns, with the function that the forms know it by."""

    name: str
    unknowns: Unknowns
    function: fem.Function


@dataclass(frozen=True, eq=False)
class System:
    """`matrix` x + the terms in F = `load`.

    Attributes:
        load_size: The size of the load's terms, whose rounding no residual can get below.
        nonlinear_terms: For each field, the factor of its test function in those, over `dx`.
        operator: A P1 state's, which says how to solve the blocks. Without it they are factorised.
    """

    fields: Sequence[Field]
    matrix: PETSc.Mat
    load: PETSc.Vec
    load_size: float
    nonlinear_terms: Sequence[Expr]
    dx: ufl.Measure
    operator: EllipticOperator | None = None

    def without_nonlinearity(self) -> "System":
        return replace(self, nonlinear_terms=[0] * len(self.fields))

    def zeros(self) -> PETSc.Vec:
        return 0 * self.load

    def iterate(self) -> PETSc.Vec:
        """The unknowns that the functions hold."""
        return join(*(field.unknowns.restrict(field.function.x.array) for field in self.fields))

    def assign(self, x: PETSc.Vec) -> None:
        """Let the functions hold these unknowns."""
        parts = [field.unknowns.zeros() for field in self.fields]
        split(x, *parts)
        for field, part in zip(self.fields, parts, strict=True):
            field.unknowns.assign(field.function, part)

    def residual(self, x: PETSc.Vec) -> PETSc.Vec:
        self.assign(x)
        rows = zip(self.fields, self._compiled, strict=True)
        nonlinear_terms = join(*(field.unknowns.vector(terms) for field, terms in rows))
        return product(self.matrix, x) + nonlinear_terms - self.load

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        self.assign(x)
        return self.matrix + derivative_matrix(self.fields, self._forms)

    def is_defined_at(self, x: PETSc.Vec) -> bool:
        """Whether F and F′ have values at this state."""
        return math.isfinite(self.residual(x).norm())

    def solve(self, method: str, tolerance: float, start: PETSc.Vec) -> Outcome:
        """Solve by `sweep` or `newton`, with steps that stay where F is defined.

        The residual must fall by `tolerance`, or to the rounding of its terms. The functions hold
        the last iterate afterwards.
        """
        PETSc.garbage_cleanup(start.comm)  # frees the blocks that `matrix` was made of
        x = start.copy()
        equations = _Iteration(self, method)
        steps, failure = solve_by_snes(equations, x, PREFIX, self._options(method, tolerance))
        self.assign(x)
        if failure and equations.is_shortened:
            failure += ", at the edge of the states for which the nonlinearity has a value"
        return Outcome(steps, failure)

    @cached_property
    def _forms(self) -> list[ufl.Form]:
        """The terms in F. A form is empty where UFL sees that they vanish."""
        pairs = zip(self.fields, self.nonlinear_terms, strict=True)
        return [
            factor * ufl.TestFunction(field.unknowns.space) * self.dx for field, factor in pairs
        ]

    @cached_property
    def _compiled(self) -> list[list[fem.Form]]:
        return [[] if _vanishes(form) else [compile_form(form)] for form in self._forms]

    def _options(self, method: str, tolerance: float) -> Options:
        is_sweep = method == "sweep"
        if self.operator is None:
            block = factorisation(2, symmetric=True)
        else:
            block = self.operator.options(_BLOCK_TOLERANCE[method])
        return {
            "snes_rtol": tolerance,
            "snes_stol": 0,
            "snes_max_it": _MAX_STEPS,
            "snes_linesearch_type": "basic" if is_sweep else "bt",
            "ksp_type": "preonly" if is_sweep else "fgmres",
            "ksp_rtol": 1e-8,  # tight enough to keep the convergence quadratic
            "ksp_max_it": 200,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "multiplicative",
            "fieldsplit_source_pc_type": "jacobi",
            **nested("fieldsplit_potential_", block),
            **nested("fieldsplit_control_", block),
        }


class _Iteration(Equations):
    """One run of the sweep or of Newton's method.

    Attributes:
        is_shortened: Whether the latest step was, to stay where F is defined.
    """

    def __init__(self, system: System, method: str) -> None:
        self.is_shortened = False
        self._system = system
        self._method = method
        self._first_norm: float | None = None
        #: The latest point and its residual. SNES asks again for the one that `shorten` accepts.
        self._latest: tuple[PETSc.Vec, PETSc.Vec] | None = None

    def residual(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._residual(x).copy(result)

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        return self._system.matrix if self._method == "sweep" else self._system.jacobian(x)

    def update_jacobian(self, x: PETSc.Vec, jacobian: PETSc.Mat) -> None:
        if self._method == "newton":
            self._system.jacobian(x).copy(jacobian, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def shorten(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        halvings = 0
        while halvings < _HALVINGS and not math.isfinite(self._residual(x - step).norm()):
            step.scale(0.5)
            halvings += 1
        self.is_shortened = halvings > 0
        return self.is_shortened

    def prepare(self, snes: PETSc.SNES) -> None:
        first_row, _ = self._system.load.owner_range
        for field in self._system.fields:
            count, _ = field.unknowns.sizes
            rows = PETSc.IS().createStride(count, first_row, 1, snes.comm)
            snes.ksp.pc.setFieldSplitIS((field.name, rows))
            first_row += count
        operator = self._system.operator
        if operator is not None and operator.is_iterative:
            snes.ksp.setOperators(self._jacobian_of(snes))
            operator.hierarchy().attach_to_blocks(snes.ksp)

    def verdict(self, snes: PETSc.SNES, residual_norm: float) -> int | None:
        log.debug("%s, step %d", self._method, snes.its + 1)
        if self._first_norm is None:
            self._first_norm = residual_norm
        terms = term_sizes(self._jacobian_of(snes), snes.getSolution())
        rounding = SUM_ROUNDING * (self._system.load_size + terms.norm())
        if residual_norm <= max(snes.rtol * self._first_norm, rounding):
            return CONVERGED
        return None if residual_norm < _DIVERGENCE * self._first_norm else DIVERGED

    def _residual(self, x: PETSc.Vec) -> PETSc.Vec:
        if self._latest is None or not self._latest[0].equal(x):
            self._latest = x.copy(), self._system.residual(x)
        return self._latest[1]

    @staticmethod
    def _jacobian_of(snes: PETSc.SNES) -> PETSc.Mat:
        return snes.getJacobian()[0]


def derivative_matrix(fields: Sequence[Field], forms: Sequence[ufl.Form]) -> PETSc.Mat:
    """The derivatives of each field's form with respect to all fields, as one matrix."""

    def block(row: Field, form: ufl.Form, column: Field) -> PETSc.Mat | None:
        if not _vanishes(form):
            derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, column.function))
            if not derivative.empty():
                return row.unknowns.matrix(derivative, column.unknowns)
        # PETSc takes the sizes of a row and a column of blocks from one that is there.
        return diagonal_matrix(row.unknowns.zeros()) if row is column else None

    rows = zip(fields, forms, strict=True)
    return merged([[block(row, form, column) for column in fields] for row, form in rows])


def _vanishes(form: ufl.Form) -> bool:
    return not ufl.algorithms.expand_derivatives(form).arguments()
