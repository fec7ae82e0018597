"""Look up the names by which a user asks for regions, boundary parts and arrays."""

import difflib
from collections.abc import Collection, Iterable, Mapping

from meshes.errors import MeshError

#: The labels behind each name or number.
type Names = Mapping[str, tuple[int, ...]]
#: One name or number, or several.
type Selection = str | int | Iterable[str | int]

#: A message lists at most this many names, so that it stays readable.
_MOST_LISTED = 20


def labels_of(names: Names, selection: Selection, kind: str) -> list[int]:
    """The labels behind one or several names or numbers. `kind` is for the error message."""
    if isinstance(selection, str) or not isinstance(selection, Iterable):
        selection = [selection]
    labels: list[int] = []
    for name in selection:
        labels += names[spelled(str(name), names, kind)]
    return labels


def spelled(name: str, names: Collection[str], kind: str) -> str:
    """The name as the mesh spells it, whatever its letter case."""
    spellings = [other for other in names if other.casefold() == name.casefold()]
    if len(spellings) == 1:
        return spellings[0]
    if name in names:
        return name
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    words_first = sorted(names, key=str.isdigit)
    known = ", ".join(words_first[:_MOST_LISTED]) or "none"
    raise MeshError(f"the mesh has no {kind} '{name}' (it has: {known}).{hint}")
