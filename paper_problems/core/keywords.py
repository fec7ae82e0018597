"""Declare a keyword once. Its argument, check, help text and case-file key all follow.

This loads neither DOLFINx nor NumPy, so that a bad case file is refused at once.
"""

import dataclasses
import difflib
import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Callable, Collection
from dataclasses import MISSING, dataclass
from numbers import Real
from typing import Any, ClassVar, dataclass_transform

from paper_problems import CLASSES
from paper_problems.errors import InputError, KeywordError, one_of, positive, suggestion

#: A name this similar to a keyword is a misspelling of it: about one letter in seven is wrong.
_MISSPELT = 0.85
#: An editor shows a docstring as it is written. At run time, the keywords replace this sentence.
_LISTED_HERE = "`help` describes each keyword."
#: Likewise for a function, they replace the entry of its `**` argument.
_ENTRY_FOR_ALL = re.compile(r"^    \*\*\w+: .*(\n        .*)*", re.MULTILINE)
_SECTION_ORDER = ("data", "solver", None)


@dataclass(frozen=True)
class Kind:
    """A type of value.

    Attributes:
        name: What the manual calls it. `paper_problems.cases.values` reads it by this name.
        check: Takes the key and a value. Returns the value to keep, or raises `InputError`.
        words: The words that it may be.
    """

    name: str
    check: Callable[[str, Any], Any] = lambda key, value: value
    words: tuple[str, ...] = ()


def choice(*words: str) -> Kind:
    return Kind("word", lambda key, value: one_of(key, value, words), words)


def whole(low: int, high: int) -> Kind:
    def check(key: str, value: Any) -> int:
        if not (isinstance(value, Real) and low <= float(value) <= high and value % 1 == 0):
            raise InputError(f"{key}: must be a whole number from {low} to {high:,}, not {value!r}")
        return int(float(value))

    return Kind("number", check)


def _fraction(key: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < 1):
        raise InputError(f"{key}: must be at least 0 and below 1, not {value!r}")
    return float(value)


def _share(key: str, value: Any) -> float:
    if positive(key, value) >= 1:
        raise InputError(f"{key}: is relative and must be below 1 (0.02 is 2%), not {value}")
    return float(value)


POSITIVE = Kind("number", positive)
FRACTION = Kind("number", _fraction)
SHARE = Kind("number", _share)
DATUM = Kind("datum")
BOUNDARY_DATUM = Kind("boundary datum")
BOUND = Kind("bound")
REGION = Kind("region")
PARTS = Kind("boundary parts")
BY_PART = Kind("data by part")
ROBIN = Kind("pairs by part")
TARGETS_BY_PART = Kind("targets by part")
SHAPES = Kind("shapes by name")
CONTROL_DATUM = Kind("datum, or numbers by name")
POINTS = Kind("table of points")
FUNCTION_OF_U = Kind("formula in u")
NUMBERS = Kind("numbers by name")
COLUMNS = Kind("names of columns")
NAME = Kind("name")
FLAG = Kind("true or false")
OPTIONS = Kind("options")
OBJECT = Kind("object")


@dataclass(frozen=True)
class Keyword:
    """A declaration. `section` is its table in a case file, or None if it is for Python only."""

    kind: Kind
    text: str
    section: str | None
    default: Any

    @property
    def is_required(self) -> bool:
        return self.default is MISSING

    @property
    def description(self) -> str:
        if self.is_required or self.default is None:
            return self.text
        return f"{self.text} Default: {self.default!r}."


def keyword(
    kind: Kind,
    text: str,
    *,
    default: Any = MISSING,
    section: str | None = "data",
    kw_only: bool = True,
) -> Any:
    """Declare an attribute of a `Keywords` class."""
    metadata = {"keyword": Keyword(kind, text, section, default)}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(keyword,))
class Keywords:
    """A dataclass whose attributes are declared with `keyword`, and checked when it is made."""

    #: What `help` shows after the keywords.
    _REMARKS: ClassVar[str] = ""
    #: The keywords whose data may depend on the state.
    OF_THE_STATE: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            return
        dataclass(cls, eq=False, repr=False, kw_only=True)
        generated = cls.__init__

        @functools.wraps(generated)
        def __init__(self: Keywords, *values: Any, **named: Any) -> None:
            if unknown := [key for key in named if key not in cls.declared()]:
                raise KeywordError(refusal(unknown[0], cls.__name__, cls.declared()))
            generated(self, *values, **named)

        cls.__init__ = __init__  # type: ignore[method-assign,assignment]
        listed = f"Args:\n{_entries(cls)}\n\n{cls._REMARKS}".rstrip()
        cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace(_LISTED_HERE, listed)

    def __post_init__(self) -> None:
        for key, declared in self.declared().items():
            value = getattr(self, key)
            is_left_out = value is None and declared.default is None
            if not is_left_out:
                setattr(self, key, declared.kind.check(key, value))

    def _without_effect(self) -> dict[str, str]:
        """The keywords that were given, but that others leave nothing to do. Each with why."""
        return {}

    @classmethod
    def declared(cls, section: str | None = None) -> dict[str, Keyword]:
        """The keywords by name, those of one section if it is given. The main ones come first."""
        fields = sorted(dataclasses.fields(cls), key=_listing_order)  # type: ignore[arg-type]
        found = {field.name: field.metadata["keyword"] for field in fields}
        return {key: found[key] for key in found if section in (None, found[key].section)}

    @classmethod
    def describe(cls, function: Callable[..., Any]) -> None:
        """List these keywords in the signature and docstring of a function that takes `**` them."""
        signature = inspect.signature(function)
        first, *own, _ = signature.parameters.values()
        listed = [first, *inspect.signature(cls).parameters.values(), *own]
        function.__signature__ = signature.replace(parameters=listed)  # type: ignore[attr-defined]
        written = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = _ENTRY_FOR_ALL.sub(lambda _: _entries(cls), written)

    def given(self) -> dict[str, Any]:
        """The keywords that are not None."""
        values = {key: getattr(self, key) for key in self.declared()}
        return {key: value for key, value in values.items() if value is not None}


def changed(keywords: Keywords) -> dict[str, Any]:
    """The keywords that differ from their defaults."""
    declared = keywords.declared()
    return {
        key: value
        for key, value in keywords.given().items()
        if not (isinstance(value, str | Real) and value == declared[key].default)
    }


def _listing_order(field: dataclasses.Field[Any]) -> tuple[object, ...]:
    """Positional arguments first, then the required keywords, and then section by section."""
    section = _SECTION_ORDER.index(field.metadata["keyword"].section) if field.kw_only else 0
    return field.kw_only, field.default is not MISSING, section


def _entries(cls: type[Keywords]) -> str:
    entries = (f"{key}: {declared.description}" for key, declared in cls.declared().items())
    wrap = textwrap.TextWrapper(92, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return "\n".join(map(wrap.fill, entries))


def keywords_of(package: str) -> type[Keywords]:
    """The keywords of a package's problem class, without the class."""
    return importlib.import_module(f"paper_problems.{package}.keywords").Arguments


def looks_like_keyword(name: str, known: Collection[str]) -> bool:
    """Whether an attribute is another class's keyword, or a misspelling of a known one."""
    if name.startswith("_"):
        return False
    is_foreign = any(name in keywords_of(package).declared() for package in CLASSES)
    return is_foreign or bool(difflib.get_close_matches(name, known, cutoff=_MISSPELT))


def refusal(key: str, owner: str, known: Collection[str]) -> str:
    """Why `owner` has no such keyword, and where to find it."""
    others = [name for package, name in CLASSES.items() if key in keywords_of(package).declared()]
    hints = []
    if longer := _longer_names(key, known):
        hints.append(f" Did you mean {longer}?")
    if others:
        hints.append(f" It is for {', '.join(others)}.")
    if "OptimalControl" in others:
        hints.append(" In a case file, problem = 'optimal-control' takes it.")
    elif not longer and (general := _longer_names(key, keywords_of("optimal_control").declared())):
        hints.append(f" OptimalControl takes {general}.")
    return f"{key}: {owner} does not take this keyword.{''.join(hints) or suggestion(key, known)}"


def _longer_names(key: str, known: Collection[str]) -> str:
    """Such as 'control_upper' or 'state_upper', for `upper`."""
    return " or ".join(repr(name) for name in known if name.endswith(f"_{key}"))
