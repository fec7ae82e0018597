"""The state equation −div(diffusion ∇y) + reaction y = source + u, with its boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain
from meshes.geometry import midpoints
from meshes.pieces import is_connected_to
from paper_problems.errors import InputError
from paper_problems.model import coefficients
from paper_problems.model.boundary import (
    Condition,
    Dirichlet,
    Flux,
    boundary_conditions,
    some_point,
)
from paper_problems.model.coefficients import rule_for
from paper_problems.model.data import is_number
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import assemble_array


@dataclass(frozen=True)
class Equation:
    """Checked coefficients and conditions on one mesh, for any discretisation.

    Attributes:
        dx: The cell measure whose rule the data are sampled for.
        diffusion: A positive definite matrix.
        reaction, source: None where they are zero.
    """

    domain: Domain
    dx: ufl.Measure
    diffusion: Expr
    is_symmetric: bool
    reaction: Expr | None
    source: Expr | None
    conditions: list[Condition]

    @classmethod
    def of(
        cls,
        domain: Domain,
        keywords: Mapping[str, Any],
        degree: int,
        controlled: NDArray | None = None,
    ) -> Self:
        """The equation of a problem's keywords, checked to be symmetric and solvable.

        Collective.
        """
        equation = cls.symmetric(domain, keywords, degree, controlled)
        reaction = keywords.get("reaction", 0)
        if not (isinstance(reaction, Real) and float(reaction) > 0) and (
            piece := equation.loose_piece()
        ):
            raise InputError(
                f"the equation has no unique solution on {piece}: it has no Dirichlet part, and "
                "neither a reaction nor a Robin coefficient that is positive"
            )
        return equation

    @classmethod
    def symmetric(
        cls,
        domain: Domain,
        keywords: Mapping[str, Any],
        degree: int,
        controlled: NDArray | None = None,
    ) -> Self:
        """As `of`, but the caller must look for a `loose_piece`. Collective."""
        conditions = boundary_conditions(domain, keywords, controlled)
        data = {
            key: keywords[key] for key in ("diffusion", "reaction", "source") if key in keywords
        }
        equation = cls.checked(domain, degree, conditions, **data)
        if not equation.is_symmetric:
            raise InputError("diffusion: must be symmetric")
        return equation

    @classmethod
    def checked(
        cls,
        domain: Domain,
        degree: int,
        conditions: list[Condition],
        diffusion: Datum = 1,
        reaction: Datum = 0,
        source: Datum = 0,
    ) -> Self:
        """The equation with its coefficients checked, for the rule of this degree. Collective."""
        matrix, is_symmetric = coefficients.diffusion_matrix(diffusion, domain, degree)
        sink = (
            None
            if is_number(reaction, 0)
            else coefficients.non_negative("reaction", reaction, domain, degree)
        )
        load = (
            None if is_number(source, 0) else coefficients.field("source", source, domain, degree)
        )
        dx = ufl.dx(domain.mesh, degree=degree)
        return cls(domain, dx, matrix, is_symmetric, sink, load, conditions)

    @property
    def dirichlet(self) -> list[Dirichlet]:
        return [condition for condition in self.conditions if isinstance(condition, Dirichlet)]

    @property
    def fluxes(self) -> list[Flux]:
        return [condition for condition in self.conditions if isinstance(condition, Flux)]

    @property
    def has_boundary_values(self) -> bool:
        return not all(is_number(condition.value, 0) for condition in self.dirichlet)

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        """The terms of a(y, v) in P1, times a factor that is constant on each cell."""
        terms = [
            forms.stiffness(space, factor * self.diffusion, rule_for(self.diffusion, self.dx, 0))
        ]
        if self.reaction is not None:
            terms.append(
                forms.mass(space, factor * self.reaction, rule_for(self.reaction, self.dx, 2))
            )
        return terms + [term for flux in self.fluxes for term in flux.bilinear(space, factor)]

    def linear(self, space: fem.FunctionSpace) -> list[ufl.Form]:
        """The terms of the right side in P1, without the control."""
        terms = [term for flux in self.fluxes for term in flux.linear(space)]
        if self.source is not None:
            terms.append(forms.load(space, self.source, rule_for(self.source, self.dx, 1)))
        return terms

    def loose_piece(self) -> str | None:
        """Words for a connected piece on which a constant could be added to y. Collective."""
        domain = self.domain
        if not self.fluxes:
            return None
        is_held = np.zeros(domain.num_owned_cells, bool)
        for condition in self.dirichlet:
            is_held[condition.facets[:, 0]] = True
        constants = fem.functionspace(domain.mesh, ("DG", 0))
        losses = [(flux.transfer, flux.ds) for flux in self.fluxes] + [(self.reaction, self.dx)]
        for loss, measure in losses:
            if loss is not None:
                integrals = assemble_array(forms.load(constants, loss, rule_for(loss, measure, 0)))
                is_held |= integrals[domain.cell_dofs(constants)[:, 0]] > 0
        if domain.comm.allreduce(int((~is_held).sum())) == 0:
            return None
        is_loose = ~is_connected_to(domain, is_held)
        count = domain.comm.allreduce(int(is_loose.sum()))
        if count in (0, domain.num_cells):
            return "this mesh" if count else None
        inside = some_point(domain, midpoints(domain)[is_loose])
        return f"a separate piece of the mesh, around {inside}"
