"""Formulas in x, y and z. Python parses them, but nothing here executes them.

Parsing gives a tree of known operations, with its constant parts folded. It needs no UFL, so that
a mistake is reported at once.
"""

import ast
import importlib
import math
import operator
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

from paper_problems.errors import InputError, suggestion

MAX_CHARACTERS, MAX_OPERATIONS, MAX_NESTING = 2000, 250, 30

#: A number, a variable, or an operation's name with its operands. Truth is 1 and falsehood 0.
type Tree = float | str | tuple[str, list[Tree]]

_ELEMENTARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"]
_ELEMENTARY += ["exp", "sqrt", "erf"]
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_COMPARISONS |= {ast.Eq: "eq", ast.NotEq: "ne"}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
#: The number of arguments of each function. `min` and `max` take more too.
_FUNCTIONS = dict.fromkeys((*_ELEMENTARY, "log", "log10", "abs", "sign"), 1)
_FUNCTIONS |= dict.fromkeys(("atan2", "hypot", "pow", "min", "max"), 2) | {"where": 3}
_SYNONYMS = {"ln": "log", "minimum": "min", "maximum": "max"}
_SYNONYMS |= {"arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2")}
_CONSTANTS = {"pi": math.pi, "e": math.e}
#: Replaced in the text, since Python gives ^, & and | another precedence than people do.
_SPELLINGS = {"^": "**", "&&": "&", "||": "|", "&": " and ", "|": " or ", "π": "pi", "−": "-"}
_SPELLINGS |= {"–": "-", "×": "*", "·": "*", "²": "**2", "³": "**3", "≤": "<=", "≥": ">="}

_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in (*_COMPARISONS.values(), *_ARITHMETIC.values())},
    **{
        name: getattr(math, name)
        for name in (*_ELEMENTARY, "log", "log10", "atan2", "hypot", "pow")
    },
    **{"abs": abs, "min": min, "max": max, "sign": lambda a: (a > 0) - (a < 0)},
    "where": lambda condition, a, b: a if condition else b,
}


@dataclass(frozen=True)
class Formula:
    """A checked formula, in which `variables` occur."""

    tree: Tree
    variables: frozenset[str]

    @property
    def compares(self) -> bool:
        """Whether it has a comparison, and so may jump."""

        def has_comparison(tree: Tree) -> bool:
            if not isinstance(tree, tuple):
                return False
            return tree[0] in (*_COMPARISONS.values(), "sign") or any(map(has_comparison, tree[1]))

        return has_comparison(self.tree)

    def to_ufl(self, values: Mapping[str, Any]) -> Any:
        """The formula in UFL, given its variables. It is a float if UFL finds it constant."""
        import ufl

        self._require(values)
        operations = _on_expressions()

        def translate(tree: Tree) -> Any:
            if not isinstance(tree, tuple):
                return values[tree] if isinstance(tree, str) else tree
            operands = list(map(translate, tree[1]))
            if all(isinstance(operand, float) for operand in operands):
                return _folded(tree[0], operands)
            if tree[0] == "where" and isinstance(operands[0], float):
                return _ON_NUMBERS["where"](*operands)
            try:
                result = operations[tree[0]](*operands)
            except (ValueError, ArithmeticError) as error:
                raise InputError(f"has no value: {error}") from None
            return float(result) if isinstance(result, ufl.classes.ConstantValue) else result

        return translate(self.tree)

    def to_numpy(self, values: Mapping[str, Any]) -> Any:
        """The formula's values, given arrays for its variables."""
        import numpy as np

        self._require(values)

        def evaluate(tree: Tree) -> Any:
            if not isinstance(tree, tuple):
                return values[tree] if isinstance(tree, str) else tree
            return 1.0 * _on_arrays(tree[0])(*map(evaluate, tree[1]))

        with np.errstate(all="ignore"):  # NaN is reported where it counts
            return evaluate(self.tree)

    def _require(self, values: Collection[str]) -> None:
        if missing := sorted(self.variables - set(values)):
            raise InputError(f"uses {missing[0]}, but the mesh has only {', '.join(values)}")


def parse(text: str, variables: Collection[str] = ("x", "y", "z")) -> float | Formula:
    """A float if no variable occurs. Letter case does not matter."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    source = text.lower()
    for written, meant in _SPELLINGS.items():
        source = source.replace(written, meant)
    try:
        if "#" in source:
            raise SyntaxError("'#' is no operator")
        with warnings.catch_warnings(action="ignore"):
            syntax = ast.parse(" ".join(source.split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "it is nested too deeply").split(". ")[0]
        raise InputError(f"cannot read the formula {_quoted(text)}: {cause}") from None
    operations = sum(
        isinstance(n, ast.operator | ast.unaryop | ast.cmpop | ast.Call) for n in ast.walk(syntax)
    )
    checker = _Checker(variables)
    if operations > MAX_OPERATIONS:
        raise InputError(f"the formula has {operations} operations; the limit is {MAX_OPERATIONS}")
    tree = checker.tree(syntax, 0)
    return tree if isinstance(tree, float) else Formula(tree, frozenset(checker.found))


class _Checker:
    def __init__(self, variables: Collection[str]) -> None:
        self.variables, self.found = variables, set[str]()

    def tree(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_NESTING:
            raise InputError(f"the formula is nested too deeply; the limit is {MAX_NESTING}")

        def inner(child: ast.expr) -> Tree:
            return self.tree(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as value):
                return _folded("add", [value, 0.0])
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign):
                return _applied(
                    "mul", -1.0 if isinstance(sign, ast.USub) else 1.0, inner(node.operand)
                )
            case ast.UnaryOp(op=ast.Not()):
                return _applied("eq", inner(node.operand), 0.0)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                # A long sum is no deep nesting.
                left = self.tree(node.left, depth + isinstance(node.op, ast.Pow))
                return _applied(_ARITHMETIC[type(node.op)], left, inner(node.right))
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                sides = [inner(side) for side in (node.left, *node.comparators)]
                names = [_COMPARISONS[type(op)] for op in node.ops]
                return _chained("min", list(map(_applied, names, sides, sides[1:])))
            case ast.BoolOp():
                truths = [_applied("ne", inner(value), 0.0) for value in node.values]
                return _chained("min" if isinstance(node.op, ast.And) else "max", truths)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return _called(_SYNONYMS.get(name, name), list(map(inner, node.args)))
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "numpy" | "ufl" | "math"))):
                raise InputError(
                    f"{_quoted(ast.unparse(node))} is not allowed: leave out the module"
                )
            case ast.Tuple():
                raise InputError("a comma stands outside a function; write decimals with a point")
        raise InputError(f"{_quoted(ast.unparse(node))} is not allowed in a formula")

    def _name(self, name: str) -> Tree:
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        known = [*self.variables, *_CONSTANTS]
        if name not in known:
            hint = suggestion(name, known)
            raise InputError(f"unknown name {_quoted(name)} (known: {', '.join(known)}).{hint}")
        self.found.add(name)
        return name


def _called(name: str, arguments: list[Tree]) -> Tree:
    if name not in _FUNCTIONS:
        raise InputError(f"unknown function {_quoted(name)}.{suggestion(name, _FUNCTIONS)}")
    if name in ("min", "max") and len(arguments) > 2:
        return _chained(name, arguments)
    if len(arguments) != _FUNCTIONS[name]:
        raise InputError(f"{name} takes {_FUNCTIONS[name]} arguments, not {len(arguments)}")
    return _applied(name, *arguments)


def _chained(name: str, operands: list[Tree]) -> Tree:
    if len(operands) > MAX_NESTING:
        raise InputError(f"the formula chains {len(operands)} terms; the limit is {MAX_NESTING}")
    return reduce(lambda left, right: _applied(name, left, right), operands)


def _applied(name: str, *operands: Tree) -> Tree:
    if all(isinstance(operand, float) for operand in operands):
        return _folded(name, list(operands))
    if name == "truediv" and operands[1] == 0:
        raise InputError("the formula divides by zero")
    return name, list(operands)


def _folded(name: str, numbers: list[Any]) -> float:
    try:
        if math.isfinite(value := float(_ON_NUMBERS[name](*numbers))):
            return value
    except (ValueError, ArithmeticError):
        pass
    raise InputError("a constant part of the formula has no finite value")


def _on_expressions() -> dict[str, Callable[..., Any]]:
    import ufl

    def compared(name: str) -> Callable[..., Any]:
        return lambda a, b: ufl.conditional(getattr(ufl, name)(a, b), 1.0, 0.0)

    return {
        **{name: getattr(operator, name) for name in _ARITHMETIC.values()},
        **{name: compared(name) for name in _COMPARISONS.values()},
        **{name: getattr(ufl, name) for name in (*_ELEMENTARY, "atan2", "sign")},
        **{"abs": abs, "min": ufl.min_value, "max": ufl.max_value, "log": ufl.ln},
        # A whole exponent keeps the derivative defined where the base is not positive.
        "pow": lambda a, b: a ** (int(b) if isinstance(b, float) and b in range(-99, 100) else b),
        "log10": lambda a: ufl.ln(a) / math.log(10),
        "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
        "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    }


def _on_arrays(name: str) -> Callable[..., Any]:
    import numpy as np

    if name == "erf":
        return importlib.import_module("scipy.special").erf
    name = {"min": "minimum", "max": "maximum"}.get(name, name)
    return getattr(np, name, None) or getattr(operator, name)


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
