"""The solution of either problem with bounds on the state."""

from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from meshes import Domain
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
        return count_contact(self.domain, self.contact)

    def _contact(self) -> fem.Function | None:
        return self.contact

    def details(self) -> dict[str, Any]:
        own = {} if self.contact is None else {"contact_vertices": self.contact_vertices}
        return super().details() | own


def count_contact(domain: Domain, contact: fem.Function | None) -> int:
    if contact is None:
        return 0
    owned = contact.x.array[: contact.x.index_map.size_local]
    return domain.comm.allreduce(int((abs(owned) > 0.5).sum()))
