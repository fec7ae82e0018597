"""A field at all steps in time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from paper_problems.solvers.assembly import integrate


@dataclass(frozen=True, eq=False)
class Series(Sequence[fem.Function]):
    """`values` has a row of the space's local dofs for each of the `times`.

    Functions are made on demand. In parallel each takes some of MPI's 2048 communicators.
    """

    name: str
    space: fem.FunctionSpace
    times: NDArray
    values: NDArray

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, step: Any) -> Any:
        if isinstance(step, slice):
            return replace(self, times=self.times[step], values=self.values[step])
        return self.at(step)

    def at(self, step: int) -> fem.Function:
        """A new Function. A negative step counts from the end."""
        if not -len(self.times) <= step < len(self.times):
            raise IndexError(f"there is no step {step}; they go from 0 to {len(self.times) - 1}")
        function = fem.Function(self.space, name=self.name)
        function.x.array[:] = self.values[step]
        return function

    def through(self, function: fem.Function) -> Iterator[int]:
        """Give this function the values of one step after the other."""
        for step, row in enumerate(self.values):
            function.x.array[:] = row
            yield step

    def integrals(self, measure: ufl.Measure) -> list[float]:
        """That of each step. Collective."""
        function = self.at(0)
        form = function * measure
        return [integrate(form) for _ in self.through(function)]
