"""The keywords that several problems take. This loads neither DOLFINx nor NumPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, get_args

from paper_problems.core import keywords as kinds
from paper_problems.core.keywords import Keywords, choice, keyword
from paper_problems.errors import InputError

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh
    from numpy.typing import ArrayLike

    from meshes import Domain
    from paper_problems.model.types import Datum, Place


ControlElement = Literal["P0", "P1"]
Scheme = Literal["variational", "clipped"]
Rule = Literal["bisection", "red-green"]


def tolerance(default: float, measure: str) -> Any:
    return keyword(kinds.SHARE, f"Stop at this {measure}.", default=default, section="solver")


def method(words: Sequence[str], text: str) -> Any:
    return keyword(choice(*words), text, default=None, section="solver")


def discretisation(own: str) -> Any:
    """The choice between a paper's own discretisation and the shared one."""
    text = (
        f"The paper's `{own}`, or `lagrange`, which is P1. By default the first, where it is known "
        "to be sound and cheap."
    )
    return keyword(choice(own, "lagrange"), text, default=None, section="solver")


class Common(Keywords):
    mesh: Mesh | Domain = keyword(
        kinds.OBJECT,
        "Intervals, triangles or tetrahedra: a DOLFINx mesh, or a `meshes.Domain` with names.",
        section=None,
        kw_only=False,
    )
    tolerance: float = tolerance(
        1e-8, "residual of the optimality condition, relative to the control"
    )
    petsc_options: Mapping[str, Any] | None = keyword(
        kinds.OPTIONS,
        "PETSc options. Their prefix is the class's name in lower case, as in `flux_control_`.",
        default=None,
        section=None,
    )


class Coefficients(Keywords):
    diffusion: Datum = keyword(
        kinds.DATUM, "A positive scalar, or a symmetric positive definite matrix.", default=1
    )
    reaction: Datum = keyword(
        kinds.DATUM, "The factor of the state itself in its equation; not negative.", default=0
    )
    source: Datum = keyword(kinds.DATUM, "What drives the state besides the control.", default=0)


class ValuesAndFluxes(Keywords):
    dirichlet: Datum | None = keyword(
        kinds.BY_PART,
        "The state's values by boundary part. The name `rest`, or one datum instead of the table, "
        "stands for all parts that no condition names. Without that, they keep the state at zero.",
        default=None,
    )
    neumann: Datum | None = keyword(
        kinds.BY_PART,
        "Likewise the inflow (diffusion ∇y)·n, where n points outward. 0 insulates.",
        default=None,
    )


class BoundaryConditions(ValuesAndFluxes):
    robin: Mapping[Any, Any] | None = keyword(
        kinds.ROBIN,
        "Likewise a table of a `coefficient` and a `value`: (diffusion ∇y)·n = coefficient "
        "(value − y).",
        default=None,
    )


class Bounds(Keywords):
    lower: Datum | None = keyword(kinds.BOUND, "A lower bound, at the nodes.", default=None)
    upper: Datum | None = keyword(kinds.BOUND, "An upper bound, at the nodes.", default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_ordered(self, "lower", "upper")


def require_ordered(keywords: Keywords, lower_key: str, upper_key: str) -> None:
    """Two bounds that are numbers can be compared before there is a mesh."""
    lower = getattr(keywords, lower_key)
    upper = getattr(keywords, upper_key)
    if isinstance(lower, float | int) and isinstance(upper, float | int) and lower > upper:
        raise InputError(f"{lower_key}: {lower:g} exceeds {upper_key} = {upper:g}")


class Weight(Keywords):
    weight: float = keyword(kinds.POSITIVE, "The cost of the control, against the misfit.")


class TargetRegion(Keywords):
    target_region: Place | None = keyword(
        kinds.REGION, "The misfit is integrated only there.", default=None
    )


class Controlled(Keywords):
    flux_target: Datum | None = keyword(
        kinds.DATUM, "A vector: also track the flux, −diffusion ∇y.", default=None
    )
    control_region: Place | None = keyword(
        kinds.REGION, "The control acts, and costs, only there.", default=None
    )
    control_boundary: Place | None = keyword(
        kinds.PARTS,
        "Instead, the control adds to the inflow through these parts, and costs its L² norm there.",
        default=None,
    )


class Sensors(Keywords):
    sensors: ArrayLike | None = keyword(
        kinds.POINTS,
        "Instead of `target`: rows of a point in the mesh and a reading. The misfit is then half "
        "the mean of (y − reading)².",
        default=None,
    )


class ControlSpace(Keywords):
    control_space: ControlElement | None = keyword(
        choice(*get_args(ControlElement)),
        "With a P1 state, the control is `P0` or `P1`, which is continuous where it acts. By "
        "default it is P0, except on the boundary and for several wavelengths.",
        default=None,
    )
    scheme: Scheme = keyword(
        choice(*get_args(Scheme)),
        "`variational` minimises the cost. `clipped` cuts −adjoint/weight off at the nodes, and "
        "gives the paper's tables.",
        default="variational",
        section="solver",
    )


class LimitTypes(TypedDict, total=False):
    """`Limits`, as a type checker needs them for a function's `**` argument."""

    goal: float | None
    max_dofs: int | None
    max_levels: int | None
    theta: float | None
    rule: Rule


class Limits(Keywords):
    """The keywords of `adapt`."""

    goal: float | None = keyword(
        kinds.POSITIVE,
        "Stop at this error. For `OptimalControl`, that is its `error_estimate`.",
        default=None,
    )
    max_dofs: int | None = keyword(
        kinds.POSITIVE, "Solve on no refined mesh with more vertices.", default=None
    )
    max_levels: int | None = keyword(kinds.POSITIVE, "Stop after this many solves.", default=None)
    theta: float | None = keyword(
        kinds.FRACTION,
        "Refine the cells whose indicator exceeds this share of the largest; with 0, all. By "
        "default it is 0.5, but `OptimalControl` chooses one for each level.",
        default=None,
    )
    rule: Rule = keyword(
        choice(*get_args(Rule)),
        "`bisection` or `red-green`, as in `meshes.refine`.",
        default="bisection",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.goal is None and self.max_dofs is None and self.max_levels is None:
            raise InputError("adapt: needs a goal, max_dofs or max_levels")
