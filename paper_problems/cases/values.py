"""Read the values of a case file, by the kinds of `paper_problems.core.keywords`."""

import difflib
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from paper_problems.core import keywords as kinds
from paper_problems.core.keywords import Kind
from paper_problems.errors import InputError, naming, one_of, suggestion
from paper_problems.model.formulas import parse

_DATUM_KEYS = ("regions", "array", "bands", "file", "column", "sheet", "extent")
_ROBIN_KEYS = ("coefficient", "value")
#: A matrix by region and by band is nested this deep.
_DEEPEST = 4
#: A key at least this similar to one of `_DATUM_KEYS` is a misprint of it, and no region's name.
_MISPRINT_SIMILARITY = 0.7
#: TOML's integers have no limit, and one beyond this may not fit into a float.
_LARGEST = 1e308


@dataclass(frozen=True)
class ByRegion:
    """A datum for each named region."""

    parts: dict[str, Any]


@dataclass(frozen=True)
class FromFile:
    """A datum or readings that are yet to be read from a file.

    Attributes:
        extent: The box of a picture or voxel array, as (low, high) for each axis.
        positions: A second file, for a table of readings that has no positions.
    """

    file: str
    column: str | None = None
    extent: list[list[float]] | None = None
    sheet: str | None = None
    positions: str | None = None


def read_value(key: str, kind: Kind, value: Any) -> Any:
    """A value of this kind, checked as far as that is possible without the mesh."""
    with naming(key):
        word = _spelled(kind.words, value)
        value = word if word in kind.words else _READERS[kind.name](value)
    return kind.check(key, value)


def folded(name: str) -> str:
    """Keys and choices are the same in any case, and with - or _."""
    return name.strip().lower().replace("-", "_").replace(" ", "_")


def chosen(choices: Collection[str], value: Any) -> str:
    """The choice that the value names. Any other value is refused."""
    return one_of("", _spelled(choices, value), choices)


def _spelled(choices: Collection[str], value: Any) -> str:
    """The value as text, in the spelling of a choice if it is one."""
    spellings = {folded(name): name for name in choices}
    return spellings.get(folded(str(value)), str(value))


def known_keys(table: Any, known: Collection[str]) -> dict[str, Any]:
    """The table with its keys folded. One that is unknown or repeated is refused."""
    if not isinstance(table, dict):
        raise InputError(f"must be a table with the keys {', '.join(known)}")
    result = {}
    for key, value in table.items():
        if folded(key) not in known:
            hint = suggestion(folded(key), known) or f" Known keys: {', '.join(known)}."
            raise InputError(f"unknown key '{key}'.{hint}")
        if folded(key) in result:
            raise InputError(f"has the key '{folded(key)}' twice")
        result[folded(key)] = value
    return result


def _number(value: Any) -> float:
    """A finite number, which may be written as a formula without variables."""
    value = parse(value, ()) if isinstance(value, str) else value
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and abs(value) < _LARGEST):
        raise InputError(f"must be a finite number, not {value!r}")
    return float(value)


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"must be a name in quotes, not {value!r}")
    return value.strip()


def _label(value: Any) -> str:
    """The name of a column or sheet. It may be a whole number, such as a wavelength."""
    return _name(str(value) if type(value) is int else value)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, not {value!r}")
    return value


def _from_file(table: Any, *more: str) -> FromFile:
    table = {"file": table} if isinstance(table, str) else table
    table = known_keys(table, ("file", "column", "sheet", "extent", *more))
    if "file" not in table:
        raise InputError("needs the key 'file', 'array' or 'regions'")
    labels = {key: _label(table[key]) for key in ("column", "sheet", "positions") if key in table}
    extent = _extent(table["extent"]) if "extent" in table else None
    return FromFile(_name(table["file"]), extent=extent, **labels)


def _extent(value: Any) -> list[list[float]]:
    pairs = []
    if isinstance(value, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in value):
        pairs = [[_number(low), _number(high)] for low, high in value]
    if not pairs or any(low >= high for low, high in pairs):
        raise InputError("extent: must be like [[xmin, xmax], [ymin, ymax]]")
    return pairs


def _datum(value: Any, depth: int = 0) -> Any:
    """A float, a Formula, a list of data, ByRegion, FromFile, or a dict of another kind."""
    if depth > _DEEPEST or value == []:
        raise InputError("must be a scalar, a vector or a matrix")
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, list):
        return [_datum(part, depth + 1) for part in value]
    if isinstance(value, dict):
        return _datum_of_table(value, depth)
    return _number(value)


def _has_columns(table: dict[str, Any]) -> bool:
    """Whether it has values by the state, or by the time."""
    are_lists = all(isinstance(column, list) for column in table.values())
    return are_lists and sorted(map(folded, table)) in (
        ["state", "value"],
        ["t", "value"],
        ["time", "value"],
    )


def _datum_of_table(value: dict[str, Any], depth: int) -> Any:
    if _has_columns(value):
        if "T" in value:
            raise InputError("a table by T is ambiguous. Write state, or t for the time")
        names = (folded(key).replace("time", "t") for key in value)
        return dict(zip(names, ([*map(_number, column)] for column in value.values()), strict=True))
    _refuse_bare_regions(value)
    table = known_keys(value, _DATUM_KEYS)
    if list(table) == ["array"]:
        return {"array": _name(table["array"])}
    if list(table) == ["bands"] and isinstance(table["bands"], dict):
        return {"bands": {name: _datum(part, depth + 1) for name, part in table["bands"].items()}}
    if "regions" not in table:
        return _from_file(table)
    if len(table) > 1 or not isinstance(table["regions"], dict) or not table["regions"]:
        raise InputError("must be like { regions = { muscle = 0.01, lung = 0.35 } }")
    return ByRegion({name: _datum(part, depth + 1) for name, part in table["regions"].items()})


def _refuse_bare_regions(table: dict[str, Any]) -> None:
    """A table such as { muscle = 0.01 } gets a hint that it lacks the key `regions`."""
    has_known_key = any(folded(key) in _DATUM_KEYS for key in table)
    is_nested = any(isinstance(part, dict) for part in table.values())
    if not table or has_known_key or is_nested:
        return
    first = next(iter(table))
    if not difflib.get_close_matches(folded(first), _DATUM_KEYS, cutoff=_MISPRINT_SIMILARITY):
        raise InputError(f"values by region are written {{ regions = {{ {first} = ... }} }}")


def _bound(value: Any) -> Any:
    return value if isinstance(value, float) and math.isinf(value) else _datum(value)


def _control_datum(value: Any) -> Any:
    """A bound or a datum, or a table of bounds by the names of actuators."""
    if not isinstance(value, dict) or not value or _has_columns(value):
        return _bound(value)
    if any(folded(key) in _DATUM_KEYS for key in value):
        return _bound(value)
    return _by_name(_bound, value)


def _shapes(table: Any) -> Any:
    if not isinstance(table, dict):
        return table  # the kind's own check decides
    return _by_name(_shape, table)


def _shape(value: Any) -> Any:
    """Only the mesh knows whether a text is a formula or the name of a region."""
    return _selection(value) if isinstance(value, str | list) else _datum(value)


def _by_name(read: Callable[[Any], Any], table: dict[str, Any]) -> dict[Any, Any]:
    values = {}
    for name, part in table.items():
        with naming(name):
            values[name] = read(part)
    return values


def _selection(value: Any) -> str | list[str]:
    names = value if isinstance(value, list) else [value]
    if not names or any(type(name) not in (str, int) for name in names):
        raise InputError("must be a name, a number, or a list of them")
    return value if isinstance(value, str) else list(map(str, names))


def _by_part(read: Callable[[Any], Any], own_keys: Collection[str]) -> Callable[[Any], Any]:
    """A table by boundary part. One value instead gets the key None, for all unnamed parts."""

    def read_table(value: Any) -> dict[str | None, Any]:
        is_datum = not isinstance(value, dict) or _has_columns(value)
        if is_datum or any(folded(key) in own_keys for key in value):
            return {None: read(value)}
        return _by_name(read, value)

    return read_table


def _robin_pair(table: Any) -> dict[str, Any]:
    return {key: _datum(part) for key, part in known_keys(table, _ROBIN_KEYS).items()}


def _petsc_options(table: Any) -> dict[str, Any]:
    is_flat_table = isinstance(table, dict) and all(
        isinstance(value, str | int | float) for value in table.values()
    )
    if not is_flat_table:
        raise InputError("must be a table of numbers, words, true and false")
    return {folded(key.strip().lstrip("-")): value for key, value in table.items()}


def _points(table: Any) -> FromFile:
    return _from_file(table, "positions")


def _numbers_by_name(table: Any) -> Any:
    if not isinstance(table, dict):
        return table  # the kind's own check decides
    return {name: _number(value) for name, value in table.items()}


def _columns(value: Any) -> list[str]:
    names = value if isinstance(value, list) else [value]
    return [_label(name) for name in names]


def _function_of_u(value: Any) -> Any:
    return parse(value, ["u"]) if isinstance(value, str) else _number(value)


#: How to read a value, by the name of its kind.
_READERS: dict[str, Callable[[Any], Any]] = {
    "word": str,
    "number": _number,
    kinds.NAME.name: _name,
    kinds.FLAG.name: _flag,
    kinds.OPTIONS.name: _petsc_options,
    kinds.DATUM.name: _datum,
    kinds.BOUNDARY_DATUM.name: _datum,
    kinds.BOUND.name: _bound,
    kinds.REGION.name: _selection,
    kinds.PARTS.name: _selection,
    kinds.BY_PART.name: _by_part(_datum, _DATUM_KEYS),
    kinds.TARGETS_BY_PART.name: _by_part(_datum, _DATUM_KEYS),
    kinds.SHAPES.name: _shapes,
    kinds.CONTROL_DATUM.name: _control_datum,
    kinds.ROBIN.name: _by_part(_robin_pair, _ROBIN_KEYS),
    kinds.POINTS.name: _points,
    kinds.NUMBERS.name: _numbers_by_name,
    kinds.COLUMNS.name: _columns,
    kinds.FUNCTION_OF_U.name: _function_of_u,
}
