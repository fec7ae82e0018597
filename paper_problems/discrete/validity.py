"""Where the coefficients of a nonlinear equation make sense, beyond having finite values."""

import ufl
from dolfinx import fem
from petsc4py import PETSc

from forms.jit import compile_form
from paper_problems.model.coefficients import is_positive_definite, size_without
from paper_problems.model.equation import Equation
from paper_problems.model.poles import poles_passed
from paper_problems.model.state import state_in
from paper_problems.optimise.nonlinear.problem import OutsideDomain
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import like, product, transposed_product
from paper_problems.solvers.rounding import SUM_ROUNDING


class Validity:
    """Checks the values that the equation's state has. All methods are collective.

    Attributes:
        anchor: A state from which the others must not be parted by a pole.
    """

    def __init__(self, equation: Equation) -> None:
        assert equation.state is not None
        self.anchor = fem.Function(equation.state.function_space, name="anchor")
        coefficients = [(term.keyword, term.coefficient, term.dx) for term in equation.terms]
        coefficients += [(flux.keyword, flux.inflow, flux.ds) for flux in equation.fluxes]
        self._flaws: list[tuple[str, fem.Form]] = []
        for key, coefficient, measure in coefficients:
            is_nonlinear = state_in(coefficient) is not None
            if is_nonlinear and (passed := poles_passed(coefficient, self.anchor)) is not None:
                self._add(f"{key} has passed a pole", passed * measure)
        if state_in(equation.diffusion) is not None:
            is_positive = is_positive_definite(equation.diffusion)
            self._add("diffusion is not positive", size_without(is_positive, equation.dx))

    def check(self) -> None:
        for flaw, extent in self._flaws:
            if integrate(extent) != 0:
                raise OutsideDomain(flaw)

    def _add(self, flaw: str, extent: ufl.Form) -> None:
        self._flaws.append((flaw, compile_form(extent)))


def require_fixed_level(derivative: PETSc.Mat) -> None:
    """In an insulated body whose terms are all flat, the rows or the columns add up to zero."""
    rounding = SUM_ROUNDING * abs(derivative.getDiagonal())
    ones = like(rounding, 1)
    for multiply in (product, transposed_product):
        _, excess = (abs(multiply(derivative, ones)) - rounding).max()
        if ones.size and excess <= 0:
            raise OutsideDomain("no term changes with the state's level")
