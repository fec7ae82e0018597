"""The types of the data that the problems take."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import NDArray
from ufl.core.expr import Expr

from paper_problems.model.formulas import Formula

#: A datum is one of these:
#: - a number, or a formula in x, y and z;
#: - a UFL expression or Function;
#: - a function of x, written for UFL or for NumPy arrays of shape (3, points);
#: - a dict from region names to data;
#: - {"array": NAME}, for an array of the mesh's file;
#: - nested lists of these, for a vector or a matrix.
#: A coefficient of `OptimalControl` may also depend on the state:
#: - as a formula in `state`, or a function such as `lambda x, state: ...` that is written for UFL;
#: - as {"state": [...], "value": [...]}, for a material's table.
#: In time, any datum of `OptimalControl` may depend on t:
#: - as a formula in `t`, or a function such as `lambda x, t: ...` or `lambda t: ...`;
#: - as {"t": [...], "value": [...]}.
type Datum = (
    float
    | str
    | Formula
    | Expr
    | Callable[..., Any]
    | Mapping[Any, Datum]
    | Sequence[Datum]
    | NDArray
)
#: Cells or boundary facets: a name or number, several of them, or a comparison such as "x < 0.5"
#: or `lambda x: x[0] < 0.5`.
type Place = str | int | Iterable[str | int] | Expr | Callable[[Any], Any]
