"""The optimality system in (g, v, p) or (w, p), solved by SNES. Prefix: `flux_control_`.

Without the terms in F, its Jacobian is constant and block triangular. A Newton step with that
matrix is exactly one Gauss-Seidel sweep (5.5) to (5.7).
"""

import logging
import math
from collections.abc import Sequence

import ufl
from dolfinx import fem
from petsc4py import PETSc

from forms.jit import compile_form
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.blocks import join, merged, product, split
from paper_problems.solvers.linear import Outcome, factorisation, scrambled, snes_outcome
from paper_problems.solvers.multigrid import Hierarchy
from paper_problems.solvers.options import nested, petsc_options, with_krylov

log = logging.getLogger(__name__)

PREFIX = "flux_control_"
_REASON = PETSc.SNES.ConvergedReason
_NAMES = ("source", "potential", "control")
#: A step that still leaves the domain of F at 10⁻⁴ of its length starts on its edge.
_HALVINGS = 13


class System:
    """`residuals` are forms in `functions`, and `linear_parts` the same without F.

    `loads` are subtracted from them. With a `hierarchy`, multigrid takes the place of factors.
    """

    def __init__(
        self,
        unknowns: Sequence[Unknowns],
        functions: Sequence[fem.Function],
        residuals: Sequence[ufl.Form],
        linear_parts: Sequence[ufl.Form],
        loads: Sequence[PETSc.Vec] | None = None,
        hierarchy: Hierarchy | None = None,
    ) -> None:
        self.unknowns, self.functions = unknowns, functions
        self.residuals, self.linear_parts = residuals, linear_parts
        self._compiled = [compile_form(form) for form in residuals]
        self.hierarchy, self.dim = hierarchy, unknowns[0].space.mesh.topology.dim
        self._load = join(*loads) if loads else self.zeros()
        #: The latest point and its residual. SNES asks again for the one that `shorten` accepts.
        self._latest: tuple[PETSc.Vec, PETSc.Vec] | None = None

    def zeros(self) -> PETSc.Vec:
        return join(*(unknowns.zeros() for unknowns in self.unknowns))

    def iterate(self) -> PETSc.Vec:
        """The unknowns that the functions hold."""
        pairs = zip(self.unknowns, self.functions, strict=True)
        return join(*(unknowns.restrict(function.x.array) for unknowns, function in pairs))

    def is_defined_at(self, x: PETSc.Vec) -> bool:
        """Whether F and F′ have values at this state."""
        return math.isfinite(self._residual(x).norm())

    def solve(self, method: str, tolerance: float, load_size: float, start: PETSc.Vec) -> Outcome:
        """Solve by `sweep` or `newton`, with steps that stay where F is defined.

        The functions hold the last iterate afterwards.

        The residual must fall by `tolerance`, or to the rounding of its terms, of which those that
        do not depend on the unknowns have the size `load_size`.
        """
        x = start.copy()
        self._assign(x)
        is_sweep = method == "sweep"
        matrix = self._jacobian(self.linear_parts if is_sweep else self.residuals)

        def update(_: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, __: PETSc.Mat) -> None:
            if not is_sweep:
                self._assign(x)
                structure = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
                self._jacobian(self.residuals).copy(jacobian, structure)

        is_cut = False  # whether the latest step was shortened
        block, residuals = factorisation(self.dim, symmetric=True), list[float]()
        if self.hierarchy is not None:  # each sweep then gains about three digits
            block = {
                **self.hierarchy.options(self.unknowns[-1].sizes[1]),
                "ksp_type": "cg",
                "ksp_rtol": 1e-3 if is_sweep else 1e-1,
            }

        def shorten(x: PETSc.Vec, step: PETSc.Vec) -> bool:
            nonlocal is_cut
            halvings = 0
            while halvings < _HALVINGS and not self.is_defined_at(x - step):
                step.scale(0.5)
                halvings += 1
            is_cut = halvings > 0
            return is_cut

        def test(snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
            log.debug("%s, step %d", method, step + 1)
            residuals.append(norms[2])
            rounding = 1e-14 * (load_size + product(matrix, scrambled(x)).norm())
            if norms[2] <= max(snes.rtol * residuals[0], rounding):
                return _REASON.CONVERGED_FNORM_RELATIVE
            if not norms[2] < 1e4 * residuals[0]:
                return _REASON.DIVERGED_DTOL
            return _REASON.DIVERGED_MAX_IT if step >= snes.max_it else _REASON.CONVERGED_ITERATING

        options = {
            "snes_rtol": tolerance,
            "snes_stol": 0,
            "snes_max_it": 60,
            "snes_linesearch_type": "basic" if is_sweep else "bt",
            "ksp_type": "preonly" if is_sweep else "fgmres",
            "ksp_rtol": 1e-8,
            "ksp_max_it": 200,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "multiplicative",
            "fieldsplit_source_pc_type": "jacobi",
            **nested("fieldsplit_potential_", block),
            **nested("fieldsplit_control_", block),
        }
        snes = PETSc.SNES().create(x.comm)
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(lambda _, x, result: self._residual(x).copy(result), x.duplicate())
        snes.setLineSearchPreCheck(shorten)
        snes.setJacobian(update, matrix)
        with petsc_options(with_krylov(options, PREFIX), PREFIX):
            snes.setFromOptions()
            snes.setConvergenceTest(test)
            start = x.owner_range[0]
            for name, unknowns in zip(_NAMES[-len(self.unknowns) :], self.unknowns, strict=True):
                rows = PETSc.IS().createStride(unknowns.sizes[0], start, 1, x.comm)
                snes.ksp.pc.setFieldSplitIS((name, rows))
                start += unknowns.sizes[0]
            if self.hierarchy is not None and snes.ksp.pc.getType() == "fieldsplit":
                snes.ksp.setOperators(matrix)
                snes.ksp.pc.setUp()
                for inner in snes.ksp.pc.getFieldSplitSubKSP():
                    self.hierarchy.attach(inner.pc)
            snes.solve(None, x)
        self._assign(x)
        steps, failure = snes_outcome(snes)
        if failure and is_cut:
            failure += ", at the edge of the states for which the nonlinearity has a value"
        return steps, failure

    def _assign(self, x: PETSc.Vec) -> None:
        parts = [unknowns.zeros() for unknowns in self.unknowns]
        split(x, *parts)
        for function, unknowns, part in zip(self.functions, self.unknowns, parts, strict=True):
            unknowns.assign(function, part)

    def _residual(self, x: PETSc.Vec) -> PETSc.Vec:
        if self._latest is None or not self._latest[0].equal(x):
            self._assign(x)
            terms = join(*map(Unknowns.vector, self.unknowns, self._compiled))
            self._latest = x.copy(), terms - self._load
        return self._latest[1]

    def _jacobian(self, forms: Sequence[ufl.Form]) -> PETSc.Mat:
        def block(
            rows: Unknowns, form: ufl.Form, columns: Unknowns, function: fem.Function
        ) -> PETSc.Mat | None:
            derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, function))
            return None if derivative.empty() else rows.matrix(derivative, columns)

        pairs = list(zip(self.unknowns, self.functions, strict=True))
        equations = zip(self.unknowns, forms, strict=True)
        return merged([[block(*equation, *pair) for pair in pairs] for equation in equations])
