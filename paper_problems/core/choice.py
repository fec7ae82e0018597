"""Choose between a paper's own discretisation and the shared one.

The paper's is the default only in settings where tests have shown it to be sound. The choice
depends on the problem alone, and neither on the machine nor on the number of ranks.
"""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from meshes import Domain
from meshes.geometry import aspect_ratios
from meshes.parallel import extrema
from paper_problems.core import keywords as kinds
from paper_problems.core.keywords import Keywords, changed
from paper_problems.errors import AccuracyWarning, InputError
from paper_problems.model.formulas import Formula

ASKED = "it was asked for"
#: Up to this aspect ratio, the nonconforming methods err by a few percent more at most.
_STRETCH = 4
#: A mesh that lies exactly on a limit must not fall to one side by the order of its vertices.
LEEWAY = 1 + 1e-9
#: The keywords that every discretisation takes.
_COMMON = ("mesh", "weight", "discretisation", "method", "tolerance", "petsc_options")
_WITH_DATA = (kinds.DATUM, kinds.BOUND, kinds.BY_PART, kinds.ROBIN)


@dataclass(frozen=True)
class Choice:
    """The discretisation that runs, and why."""

    name: str
    reason: str

    def after_objection(self, domain: Domain, objection: str | None) -> "Choice":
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
        unsound: Says why it is not known to be accurate, or None. Collective.
    """
    if asked == "lagrange":
        return Choice(asked, ASKED)
    if asked and unfit:
        raise InputError(f"discretisation: '{own}' {unfit}; use 'lagrange'")
    choice = Choice(own, ASKED if asked else "it is the paper's, and sound here")
    return choice.after_objection(domain, unfit or unsound())


def unaccepted(problem: Keywords, accepted: Collection[str]) -> str | None:
    """The objection to a keyword that a paper's discretisation does not list as its own."""
    others = _others(problem, accepted)
    return f"does not take {others[0]}" if others else None


def untested(problem: Keywords, tested: Collection[str]) -> str | None:
    """The objection to a keyword that is not among the `tested`, or to a new kind of datum."""
    if others := _others(problem, tested):
        return f"is not known to be accurate with {others[0]}"
    for key, value in changed(problem).items():
        if problem.declared()[key].kind in _WITH_DATA and not _is_known_datum(value):
            return f"is not known to be accurate with this kind of {key}"
    return None


def _others(problem: Keywords, listed: Collection[str]) -> list[str]:
    return [key for key in changed(problem) if key not in (*_COMMON, *listed)]


def _is_known_datum(datum: Any) -> bool:
    if isinstance(datum, Mapping):
        return all(map(_is_known_datum, datum.values()))
    if isinstance(datum, list | tuple):
        return all(map(_is_known_datum, datum))
    return isinstance(datum, Real | str | Formula | Expr | np.ndarray) or callable(datum)


def stretched(domain: Domain) -> str | None:
    """The objection to nonconforming elements, whose error goes with the longest edge."""
    _, worst = extrema(domain.comm, aspect_ratios(domain))
    if worst <= _STRETCH * LEEWAY:
        return None
    return f"is inaccurate on cells {worst:.3g} times as long as high"
