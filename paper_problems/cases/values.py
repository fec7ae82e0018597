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


@dataclass(frozen=True)
class ByRegion:
    parts: dict[str, Any]


@dataclass(frozen=True)
class FromFile:
    """`extent` is the box of a picture or voxel array, as (low, high) for each axis.

    `positions` names a second file, for a table of readings that has none.
    """

    file: str
    column: str | None = None
    extent: list[list[float]] | None = None
    sheet: str | None = None
    positions: str | None = None


def read_value(key: str, kind: Kind, value: Any) -> Any:
    """Checked as far as that needs no mesh."""
    with naming(key):
        word = _spelled(kind.words, value)
        value = word if word in kind.words else _READERS[kind.name](value)
    return kind.check(key, value)


def folded(name: str) -> str:
    """Keys and choices are the same in any case, and with - or _."""
    return name.strip().lower().replace("-", "_").replace(" ", "_")


def chosen(choices: Collection[str], value: Any) -> str:
    return one_of("", _spelled(choices, value), choices)


def _spelled(choices: Collection[str], value: Any) -> str:
    return {folded(name): name for name in choices}.get(folded(str(value)), str(value))


def known_keys(table: Any, known: Collection[str]) -> dict[str, Any]:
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
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"must be a finite number, not {value!r}")
    return float(value)


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"must be a name in quotes, not {value!r}")
    return value.strip()


def _label(value: Any) -> str:
    """A column or sheet may be called 580."""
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
    column, sheet, positions = (
        _label(table[key]) if key in table else None for key in ("column", "sheet", "positions")
    )
    extent = _extent(table["extent"]) if "extent" in table else None
    return FromFile(_name(table["file"]), column, extent, sheet, positions)


def _extent(value: Any) -> list[list[float]]:
    is_pairs = isinstance(value, list) and all(isinstance(p, list) and len(p) == 2 for p in value)
    pairs = [list(map(_number, pair)) for pair in value] if is_pairs else []
    if not pairs or any(low >= high for low, high in pairs):
        raise InputError("extent: must be like [[xmin, xmax], [ymin, ymax]]")
    return pairs


def _datum(value: Any, depth: int = 0) -> Any:
    """A float, a Formula, a list of data, ByRegion, FromFile, or a dict for an array or bands."""
    if depth > 4 or value == []:
        raise InputError("must be a scalar, a vector or a matrix")
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, list):
        return [_datum(part, depth + 1) for part in value]
    if not isinstance(value, dict):
        return _number(value)
    if value and not any(
        folded(key) in _DATUM_KEYS or isinstance(value[key], dict) for key in value
    ):
        first = next(iter(value))
        if not difflib.get_close_matches(folded(first), _DATUM_KEYS, cutoff=0.7):
            raise InputError(f"values by region are written {{ regions = {{ {first} = ... }} }}")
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


def _bound(value: Any) -> Any:
    return value if isinstance(value, float) and math.isinf(value) else _datum(value)


def _selection(value: Any) -> str | list[str]:
    names = value if isinstance(value, list) else [value]
    if not names or any(isinstance(n, bool) or not isinstance(n, str | int) for n in names):
        raise InputError("must be a name, a number, or a list of them")
    return value if isinstance(value, str) else list(map(str, names))


def _by_part(read: Callable[[Any], Any], own_keys: Collection[str]) -> Callable[[Any], Any]:
    """A table by boundary part. One value instead gets the key None, for all unnamed parts."""

    def read_table(value: Any) -> dict[str | None, Any]:
        if not isinstance(value, dict) or any(folded(key) in own_keys for key in value):
            return {None: read(value)}
        parts: dict[str | None, Any] = {}
        for name, part in value.items():
            with naming(name):
                parts[name] = read(part)
        return parts

    return read_table


def _robin_pair(table: Any) -> dict[str, Any]:
    return {key: _datum(part) for key, part in known_keys(table, ("coefficient", "value")).items()}


def _petsc_options(table: Any) -> dict[str, Any]:
    plain = str | int | float
    if not isinstance(table, dict) or not all(isinstance(v, plain) for v in table.values()):
        raise InputError("must be a table of numbers, words, true and false")
    return {folded(key.strip().lstrip("-")): value for key, value in table.items()}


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
    kinds.ROBIN.name: _by_part(_robin_pair, ("coefficient", "value")),
    kinds.POINTS.name: lambda table: _from_file(table, "positions"),
    kinds.NUMBERS.name: lambda table: (
        {k: _number(v) for k, v in table.items()} if isinstance(table, dict) else table
    ),
    kinds.COLUMNS.name: lambda names: list(
        map(_label, names if isinstance(names, list) else [names])
    ),
    kinds.FUNCTION_OF_U.name: lambda value: (
        parse(value, ["u"]) if isinstance(value, str) else _number(value)
    ),
}
