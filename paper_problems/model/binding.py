"""Write data that depend on the state in UFL: formulas, functions and materials' tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.errors import InputError, naming
from paper_problems.model.formulas import Formula, parse
from paper_problems.model.kinks import Kinks
from paper_problems.model.material_tables import MaterialTable, is_table
from paper_problems.model.state import State
from paper_problems.model.ufl_functions import (
    comparisons_as_numbers,
    needs_state,
    required_parameters,
)


@dataclass(frozen=True)
class TableInUse:
    """A table of this keyword, which is this expression in the owned cells that `is_used` marks."""

    key: str
    table: MaterialTable
    expression: Expr
    is_used: NDArray


class StateBinding:
    """Writes data in terms of one `State` as far as they depend on it, and leaves the rest alone.

    Attributes:
        tables, kinks: Those that it has met.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.tables: list[TableInUse] = []
        self.kinks = Kinks(domain.mesh)

    def datum(self, key: str, datum: Any) -> Any:
        with naming(key):
            return self._bound(key, datum, np.ones(self.domain.num_owned_cells, bool))

    @cached_property
    def state(self) -> State:
        return State(fem.functionspace(self.domain.mesh, ("Lagrange", 1)), name="state")

    def _bound(self, key: str, datum: Any, is_used: NDArray) -> Any:
        if is_table(datum):
            table = MaterialTable.of(datum)
            self.tables.append(TableInUse(key, table, table.at(self.state), is_used))
            return self.kinks.rounded(key, self.tables[-1].expression)
        if isinstance(datum, Mapping) and "array" not in datum:
            return self._by_region(key, datum, is_used)
        if isinstance(datum, list | tuple) or getattr(datum, "dtype", None) == "object":
            return [self._bound(key, part, is_used) for part in datum]
        if isinstance(datum, str):
            datum = parse(datum)
        if isinstance(datum, Formula) and "state" in datum.variables:
            coordinates = dict(zip("xyz", ufl.SpatialCoordinate(self.domain.mesh), strict=False))
            value = datum.to_ufl(coordinates | {"state": self.state})
            return self.kinks.rounded(key, value) if isinstance(value, Expr) else value
        if needs_state(datum):
            return self.kinks.rounded(key, comparisons_as_numbers(self.called(datum)))
        return datum

    def _by_region(self, key: str, data: Mapping[Any, Any], is_used: NDArray) -> dict[Any, Any]:
        """Where regions overlap, the later one wins."""
        bound = {}
        is_left = is_used.copy()
        for name in reversed(list(data)):
            is_own = np.zeros_like(is_used)
            is_own[self.domain.cells_in(name)] = True
            bound[name] = self._bound(key, data[name], is_own & is_left)
            is_left &= ~is_own
        return {name: bound[name] for name in data}

    def called(self, function: Callable[..., Any]) -> Expr:
        """The position is its first parameter that is not the state, if it has one."""
        position = ufl.SpatialCoordinate(self.domain.mesh)
        others = [name for name in required_parameters(function) if name != "state"]
        try:
            value = function(**dict.fromkeys(others[:1], position), state=self.state)
            return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
        except Exception as error:
            raise InputError(
                "a function of the state must be written for UFL, with ufl.exp, ufl.conditional "
                f"and the like, so that it has derivatives. This one fails there: {error}"
            ) from error
