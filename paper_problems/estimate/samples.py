"""A user's data at the points of batches, where the solver may never have looked."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import has_type
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.estimate.batches import Batch
from paper_problems.estimate.rules import Rule, exact_rule
from paper_problems.model.cell_functions import cellwise, fill_cells
from paper_problems.model.data import Sampler, as_ufl, parsed, tensor_sampler
from paper_problems.model.places import region_sampler
from paper_problems.model.state import State, derivative_by, state_in
from paper_problems.model.types import Datum, Place
from paper_problems.model.ufl_functions import is_for_numpy

#: Gives a datum on a batch, as (*its shape, point or 1, cell or 1).
type Reader = Callable[[Batch], NDArray]


class Samples:
    """A datum, to be read at any points.

    Args:
        sampler_at: Makes its `Sampler` for some points of the reference cell.

    Attributes:
        is_cellwise: Whether it is known to be constant on each cell.
        is_relative: Whether its changes count against its own size, as a conductivity's do.
    """

    def __init__(
        self,
        domain: Domain,
        sampler_at: Callable[[NDArray], Sampler],
        is_cellwise: bool,
        is_relative: bool = False,
    ) -> None:
        self._dim = domain.dim
        self._sampler_at = sampler_at
        self.is_cellwise = is_cellwise
        self.is_relative = is_relative
        self._number: float | None = None
        self._is_for_numpy = False
        self._normal: fem.Function | None = None

    @classmethod
    def of(cls, key: str, datum: Datum, domain: Domain, is_relative: bool = False) -> Self:
        datum, normal = _without_normal(key, parsed(key, datum, domain), domain)
        sampler_at = partial(tensor_sampler, key, datum, domain)
        samples = cls(domain, sampler_at, _is_cellwise(key, datum, domain), is_relative)
        samples._is_for_numpy = is_for_numpy(datum, domain)
        samples._normal = normal
        if isinstance(datum, Real):
            samples._number = float(datum)
        return samples

    @classmethod
    def of_slope(cls, key: str, datum: Datum, domain: Domain) -> Self | None:
        """The datum's derivative by the state, if it depends on that."""
        state = state_in(*_expressions(datum))
        return None if state is None else cls.of(key, _slope(datum, state), domain)

    @classmethod
    def of_region(cls, key: str, region: Place, domain: Domain) -> Self:
        """1 inside, and 0 outside."""
        return cls(domain, partial(region_sampler, key, region, domain), is_cellwise=False)

    @classmethod
    def of_sum(cls, domain: Domain, factors: Sequence[float], terms: Sequence[Self]) -> Self:
        def sampler_at(reference: NDArray) -> Sampler:
            pairs = zip(factors, terms, strict=True)
            samplers = [(factor, term._sampler_at(reference)) for factor, term in pairs if factor]

            def sample(cells: NDArray) -> NDArray:
                zeros = np.zeros((len(cells), len(reference)))
                return sum((factor * each(cells) for factor, each in samplers), start=zeros)

            return sample

        return cls(domain, sampler_at, all(term.is_cellwise for term in terms))

    def reader(self, rule: Rule) -> Reader:
        """Making it is collective, and calling it is not. Either may raise `InputError`."""
        if self._number is not None:
            number = np.full((1, 1), self._number)
            return lambda _: number
        try:
            samplers = self._samplers(rule)
        except (RuntimeError, ValueError) as error:  # as for a Function at quadrature points
            raise InputError(f"a datum cannot be compiled for other points: {error}") from error

        def read(batch: Batch) -> NDArray:
            if self._normal is not None:
                fill_cells(self._normal, batch.numbers, batch.normals.T)
            values = samplers[batch.side](batch.numbers)
            return _without_gaps(np.ascontiguousarray(np.moveaxis(values, (0, 1), (-1, -2))))

        return read

    def _samplers(self, rule: Rule) -> Mapping[int | None, Sampler]:
        """By the side of a batch."""
        sides = range(self._dim + 1)
        if self.is_cellwise:
            rule = exact_rule(self._dim, 0)
        if rule.points.shape[1] > self._dim:
            return dict.fromkeys((None, *sides), self._sampler_at(rule.points[:, 1:]))
        references = [rule.in_cell(side)[:, 1:] for side in sides]
        if self._is_for_numpy:  # it may hold on the boundary alone
            return dict(enumerate(map(self._sampler_at, references)))
        # One sampler serves all sides, since it may have to be compiled.
        sample = self._sampler_at(np.vstack(references))

        def on_side(side: int, cells: NDArray) -> NDArray:
            return np.split(sample(cells), len(sides), axis=1)[side]

        return {side: partial(on_side, side) for side in sides}


def _without_normal(key: str, datum: Datum, domain: Domain) -> tuple[Datum, fem.Function | None]:
    """A facet's normal has no value in a cell. So a Function stands in for it, if it occurs."""
    if not callable(datum) or is_for_numpy(datum, domain):
        return datum, None
    expression = as_ufl(key, datum, domain, ("DG", 2))
    if not has_type(expression, ufl.FacetNormal):
        return datum, None
    normal = cellwise(domain, np.zeros((domain.num_owned_cells, domain.dim)))
    return ufl.replace(expression, {ufl.FacetNormal(domain.mesh): normal}), normal


def _without_gaps(values: NDArray) -> NDArray:
    """Measured data may be NaN near the boundary. There they get the mean of their cell."""
    if not np.isnan(values.min()):
        return values
    is_gap = np.isnan(values)
    means = np.nansum(values, axis=-2, keepdims=True) / np.sum(~is_gap, axis=-2, keepdims=True)
    return np.where(is_gap, means, values)


def _is_cellwise(key: str, datum: Any, domain: Domain) -> bool:
    datum = parsed(key, datum, domain)
    if isinstance(datum, Expr):
        return is_cellwise_constant(datum)
    if parts := _parts(datum):
        return all(_is_cellwise(key, part, domain) for part in parts)
    return isinstance(datum, Real)


def _parts(datum: Any) -> list[Any]:
    """Those of a list, or of a table by region."""
    if isinstance(datum, Mapping):
        return list(datum.values())
    return list(datum) if isinstance(datum, list | tuple | np.ndarray) else []


def _expressions(datum: Any) -> list[Expr]:
    if isinstance(datum, Expr):
        return [datum]
    return [expression for part in _parts(datum) for expression in _expressions(part)]


def _slope(datum: Any, state: State) -> Any:
    if state_in(*_expressions(datum)) is None:
        return 0
    if isinstance(datum, Expr):
        return derivative_by(state, datum)
    if isinstance(datum, Mapping):
        return {name: _slope(part, state) for name, part in datum.items()}
    return [_slope(part, state) for part in datum]
