"""Choose between a paper's own discretisation and the shared one."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from meshes import Domain
from meshes.geometry import aspect_ratios
from meshes.parallel import extrema
from paper_problems.errors import AccuracyWarning, InputError

ASKED = "it was asked for"
#: Up to this aspect ratio, the nonconforming methods err by a few percent more at most.
_STRETCH = 4


@dataclass(frozen=True)
class Choice:
    """The discretisation that runs, and why."""

    name: str
    reason: str

    def despite(self, domain: Domain, objection: str | None) -> "Choice":
        """What an objection leaves of it: `lagrange`, or if it was asked for, a warning."""
        if objection and self.reason != ASKED:
            return Choice("lagrange", f"'{self.name}' {objection}")
        if objection and domain.comm.rank == 0:
            warnings.warn(
                f"'{self.name}' {objection}; use 'lagrange'", AccuracyWarning, stacklevel=2
            )
        return self


def choose(
    domain: Domain,
    own: str,
    asked: str | None,
    unfit: str | None,
    unsound: Callable[[], str | None],
) -> Choice:
    """The paper's discretisation `own` where it is sound, and `lagrange` elsewhere.

    Args:
        asked: The user's choice, if any.
        unfit: Why `own` cannot run at all, as in "needs triangles".
        unsound: Says why it would give a wrong result, or None. Collective.
    """
    if asked == "lagrange":
        return Choice(asked, ASKED)
    if asked and unfit:
        raise InputError(f"discretisation: '{own}' {unfit}; use 'lagrange'")
    return Choice(own, ASKED if asked else "it is the paper's, and sound here").despite(
        domain, unfit or unsound()
    )


def stretched(domain: Domain) -> str | None:
    """The objection to nonconforming elements, whose error goes with the longest edge."""
    worst = extrema(domain.comm, aspect_ratios(domain))[1]
    return f"is inaccurate on cells {worst:.3g} times as long as high" if worst > _STRETCH else None
