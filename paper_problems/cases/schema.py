"""The sections and value types of a case file. Each paper's `case.py` adds its own keys."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, model_validator

from paper_problems.cases.formulas import parse
from paper_problems.errors import InputError, one_of, positive, suggestion

#: The dimension of each built-in shape.
SHAPES = {"interval": 1, "square": 2, "cube": 3, "l-shape": 2, "disc": 2, "ball": 3}
ROUND_SHAPES = ("disc", "ball")


def folded(name: str) -> str:
    """Keys and choices are the same in any case, and with - or _."""
    return name.strip().lower().replace("-", "_").replace(" ", "_")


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


class Section(BaseModel):
    """A TOML table. What is left out is None, so that the problem class's default holds."""

    model_config = ConfigDict(defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> dict[str, Any]:
        return known_keys(table, cls.model_fields)

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


def number(value: Any) -> float:
    """Also from a formula without variables."""
    value = parse(value, ()) if isinstance(value, str) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"must be a finite number, not {value!r}")
    return float(value)


def positive_number(value: Any) -> float:
    return positive("", number(value))


def whole(low: int, high: int) -> PlainValidator:
    def check(value: Any) -> int:
        if not (number(value).is_integer() and low <= number(value) <= high):
            raise InputError(f"must be a whole number from {low} to {high:,}, not {value!r}")
        return int(number(value))

    return PlainValidator(check)


def chosen(choices: Collection[str], value: Any) -> str:
    spellings = {folded(name): name for name in choices}
    return one_of("", spellings.get(folded(str(value)), str(value)), choices)


def choice(choices: Collection[str]) -> PlainValidator:
    return PlainValidator(partial(chosen, choices))


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"must be a name in quotes, not {value!r}")
    return value.strip()


@dataclass(frozen=True)
class ByRegion:
    parts: dict[str, Any]


@dataclass(frozen=True)
class FromFile:
    """`extent` is the box of a picture or voxel array, as (low, high) for each axis."""

    file: str
    column: str | None = None
    extent: list[list[float]] | None = None


def _from_file(table: Any) -> FromFile:
    table = {"file": table} if isinstance(table, str) else table
    table = known_keys(table, ("file", "column", "extent"))
    if "file" not in table:
        raise InputError("needs the key 'file' or 'regions'")
    column = _text(table["column"]) if "column" in table else None
    extent = _extent(table["extent"]) if "extent" in table else None
    return FromFile(_text(table["file"]), column, extent)


def _extent(value: Any) -> list[list[float]]:
    is_pairs = isinstance(value, list) and all(isinstance(p, list) and len(p) == 2 for p in value)
    pairs = [list(map(number, pair)) for pair in value] if is_pairs else []
    if not pairs or any(low >= high for low, high in pairs):
        raise InputError("extent: must be like [[xmin, xmax], [ymin, ymax]]")
    return pairs


def _datum(value: Any, depth: int = 0) -> Any:
    """A float, a Formula, a list of data, ByRegion or FromFile."""
    if depth > 3 or value == []:
        raise InputError("must be a scalar, a vector or a matrix")
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, list):
        return [_datum(part, depth + 1) for part in value]
    if not isinstance(value, dict):
        return number(value)
    table = known_keys(value, ("regions", "file", "column", "extent"))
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


def _fraction(value: Any) -> float:
    if not 0 <= number(value) < 1:
        raise InputError(f"must be at least 0 and below 1, not {value!r}")
    return number(value)


def _petsc_options(table: Any) -> dict[str, Any]:
    plain = str | int | float
    if not isinstance(table, dict) or not all(isinstance(v, plain) for v in table.values()):
        raise InputError("must be a table of numbers, words, true and false")
    return {folded(key.strip().lstrip("-")): value for key, value in table.items()}


def checked(check: Callable[[Any], Any]) -> PlainValidator:
    return PlainValidator(lambda value: check(value))


#: Marks data that live on the boundary, whose samples need not fill the volume.
ON_BOUNDARY = "on the boundary"

Datum = Annotated[Any, checked(_datum)]
BoundaryDatum = Annotated[Datum, ON_BOUNDARY]
Bound = Annotated[Any, checked(_bound)]
Positive = Annotated[Any, checked(positive_number)]
Fraction = Annotated[Any, checked(_fraction)]
Selection = Annotated[Any, checked(_selection)]
SampleFile = Annotated[Any, checked(_from_file)]


class Mesh(Section):
    file: Annotated[Any, checked(_text)] = None
    shape: Annotated[Any, choice(SHAPES)] = None
    cells: Annotated[Any, whole(1, 2**31)] = None
    size: Positive = None
    refine: Annotated[int, whole(0, 30)] = 0

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if (self.file is None) == (self.shape is None):
            raise InputError("needs either 'file' or 'shape'")
        wanted = self.shape and ("size" if self.shape in ROUND_SHAPES else "cells")
        for key in ("cells", "size"):
            if (key == wanted) != (key in self.given()):
                verb = "needs" if key == wanted else "takes no"
                raise InputError(f"a {self.shape or 'file'} {verb} '{key}'")
        return self


class Data(Section):
    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        lower, upper = (self.given().get(key) for key in ("lower", "upper"))
        if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
            raise InputError(f"lower = {lower:g} exceeds upper = {upper:g}")
        return self


class Solver(Section):
    tolerance: Positive = None
    petsc: Annotated[Any, checked(_petsc_options)] = None


class Adapt(Section):
    goal: Positive = None
    max_dofs: Annotated[Any, whole(1, 2**62)] = None
    max_levels: Annotated[Any, whole(1, 1000)] = None
    theta: Fraction = None
    rule: Annotated[Any, choice(("bisection", "red-green"))] = None

    @model_validator(mode="after")
    def _check_limit(self) -> Self:
        if not self.given().keys() - {"theta", "rule"}:
            raise InputError("needs 'goal', 'max_dofs' or 'max_levels'")
        return self


class Exact(Section):
    state: Datum = None
    control: Datum = None
