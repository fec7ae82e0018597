"""Choose between a paper's own discretisation and the shared one."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from meshes import Domain
from paper_problems.errors import InputError

ASKED = "it was asked for"


@dataclass(frozen=True)
class Choice:
    """The discretisation that runs, and why."""

    name: str
    reason: str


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
    objection = unfit or unsound()
    if not asked:
        return (
            Choice("lagrange", f"'{own}' {objection}")
            if objection
            else Choice(own, "it is the paper's, and sound here")
        )
    if objection and domain.comm.rank == 0:
        warnings.warn(f"'{own}' {objection}; use 'lagrange'", stacklevel=2)
    return Choice(own, ASKED)
