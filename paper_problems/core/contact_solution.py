"""The solution of either problem with bounds on the state."""

from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from paper_problems.core.adaptivity import EstimatedSolution


@dataclass(kw_only=True, eq=False, repr=False)
class ContactSolution(EstimatedSolution):
    """A solution whose state may rest on bounds.

    Attributes:
        contact: P1; 1 at the vertices on the upper bound, −1 on the lower one, and 0 elsewhere.
            `Tracking` without bounds has None.
    """

    contact: fem.Function | None

    @property
    def contact_vertices(self) -> int:
        """How many vertices lie on a bound. Collective."""
        if self.contact is None:
            return 0
        contact = self.contact.x.array[: self.contact.x.index_map.size_local]
        return self.domain.comm.allreduce(int((abs(contact) > 0.5).sum()))

    def _contact(self) -> fem.Function | None:
        return self.contact

    def details(self) -> dict[str, Any]:
        own = {} if self.contact is None else {"contact_vertices": self.contact_vertices}
        return super().details() | own
