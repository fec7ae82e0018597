"""Formulas in x, y, z, t and the state. Python parses them, but nothing here executes them.

Parsing gives a tree of known operations, with its constant parts folded. It needs no UFL, so that
a mistake is reported at once.
"""

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

from paper_problems.errors import InputError, suggestion
from paper_problems.model.formula_operations import (
    COMPARISONS,
    ELEMENTARY,
    ON_NUMBERS,
    on_arrays,
    on_expressions,
)

# Python's parser, UFL and the form compiler all recurse through a formula, so its size is limited.
MAX_CHARACTERS = 2000
MAX_OPERATIONS = 250
MAX_NESTING = 30
ONLY_COEFFICIENTS = (
    "depends on the state, which only the diffusion, reaction, source, neumann and robin of "
    "OptimalControl may"
)
ONLY_IN_TIME = (
    "depends on t, which only the data of an OptimalControl with `duration` and `steps` may"
)
#: A message quotes at most so many characters of a formula, to stay short.
_QUOTED_CHARACTERS = 60

#: A number, a variable, or an operation's name with its operands. Truth is 1 and falsehood 0.
type Tree = float | str | tuple[str, list[Tree]]

_ARITHMETIC_NAMES = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}
_COMPARISON_NAMES = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
#: The number of arguments of each function. `min` and `max` take more too.
_FUNCTIONS = {
    **dict.fromkeys((*ELEMENTARY, "log", "log10", "abs", "sign"), 1),
    **dict.fromkeys(("atan2", "hypot", "pow", "min", "max"), 2),
    "where": 3,
}
_SYNONYMS = {
    "ln": "log",
    "minimum": "min",
    "maximum": "max",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
#: Replaced in the text, in this order. Python gives ^, & and | another precedence than people do.
_SPELLINGS = {
    "^": "**",
    "&&": "&",
    "||": "|",
    "&": " and ",
    "|": " or ",
    "π": "pi",
    "−": "-",
    "–": "-",
    "×": "*",
    "·": "*",
    "²": "**2",
    "³": "**3",
    "≤": "<=",
    "≥": ">=",
}


@dataclass(frozen=True)
class Formula:
    """A checked formula, in which `variables` occur.

    Attributes:
        time: The Constant that stands for t, once a problem has given it one.
    """

    tree: Tree
    variables: frozenset[str]
    time: Any = None

    @property
    def compares(self) -> bool:
        """Whether it has a comparison of the position, and so may jump in space."""
        return _has_comparison(self.tree)

    def to_ufl(self, values: Mapping[str, Any]) -> Any:
        """The formula in UFL, given its variables. It is a float if UFL finds it constant."""
        self._require_variables(values)
        return _in_ufl(self.tree, {"t": self.time, **values})

    def to_numpy(self, values: Mapping[str, Any]) -> Any:
        """The formula's values, given arrays for its variables."""
        import numpy as np

        self._require_variables(values)
        if self.time is not None:
            shape = np.broadcast_shapes(*map(np.shape, values.values()))
            values = {**values, "t": np.broadcast_to(float(self.time.value), shape)}
        with np.errstate(all="ignore"):  # the caller reports NaN where it matters
            return _in_numpy(self.tree, values)

    def _require_variables(self, given: Collection[str]) -> None:
        if "t" in self.variables and self.time is None and "t" not in given:
            raise InputError(ONLY_IN_TIME)
        missing = sorted(self.variables - {*given, "t"})
        if "state" in missing:
            raise InputError(ONLY_COEFFICIENTS)
        if missing:
            axes = ", ".join(name for name in given if name != "state")
            raise InputError(f"uses {missing[0]}, but the mesh has only {axes}")


def _has_comparison(tree: Tree) -> bool:
    if not isinstance(tree, tuple):
        return False
    name, operands = tree
    if name in COMPARISONS or name == "sign":
        return _has_position(tree)
    return any(map(_has_comparison, operands))


def _has_position(tree: Tree) -> bool:
    return any(map(_has_position, tree[1])) if isinstance(tree, tuple) else tree in ("x", "y", "z")


def _in_ufl(tree: Tree, values: Mapping[str, Any]) -> Any:
    import ufl

    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    name, subtrees = tree
    operands = [_in_ufl(subtree, values) for subtree in subtrees]
    # UFL simplifies a product such as 0 * x to a number, so there may be more to fold.
    if all(isinstance(operand, float) for operand in operands):
        return _folded(name, operands)
    if name == "where" and isinstance(operands[0], float):
        return ON_NUMBERS["where"](*operands)
    try:
        result = on_expressions()[name](*operands)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"has no value: {error}") from None
    return float(result) if isinstance(result, ufl.classes.ConstantValue) else result


def _in_numpy(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    name, subtrees = tree
    operands = (_in_numpy(subtree, values) for subtree in subtrees)
    return 1.0 * on_arrays(name)(*operands)  # the factor turns booleans into numbers


def parse(text: str, variables: Collection[str] = ("x", "y", "z", "t", "state")) -> float | Formula:
    """The formula in a text, or a float if no variable occurs. Only for t does the case matter."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    syntax = _python_syntax(text)
    operations = sum(map(_is_operation, ast.walk(syntax)))
    if operations > MAX_OPERATIONS:
        raise InputError(f"the formula has {operations} operations; the limit is {MAX_OPERATIONS}")
    builder = _TreeBuilder(variables)
    tree = builder.tree(syntax, 0)
    if re.search(r"(?<![A-Za-z_])T(?![A-Za-z_])", text):
        raise InputError("unknown name 'T'. Write state for the temperature, or t for the time")
    return tree if isinstance(tree, float) else Formula(tree, frozenset(builder.used_variables))


def _python_syntax(text: str) -> ast.expr:
    source = text.lower()
    for written, meant in _SPELLINGS.items():
        source = source.replace(written, meant)
    one_line = " ".join(source.split())
    try:
        if "#" in one_line:  # Python would skip the rest as a comment
            raise SyntaxError("'#' is no operator")
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(one_line, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        message = getattr(error, "msg", "it is nested too deeply")
        first_sentence = message.split(". ")[0]
        raise InputError(f"cannot read the formula {_quoted(text)}: {first_sentence}") from None


def _is_operation(node: ast.AST) -> bool:
    return isinstance(node, ast.operator | ast.unaryop | ast.cmpop | ast.Call)


class _TreeBuilder:
    """Turns Python's syntax into a `Tree`, and refuses all that a formula may not have."""

    def __init__(self, variables: Collection[str]) -> None:
        self.variables = variables
        self.used_variables: set[str] = set()

    def tree(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_NESTING:
            raise InputError(f"the formula is nested too deeply; the limit is {MAX_NESTING}")

        def nested(child: ast.expr) -> Tree:
            return self.tree(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as value):
                return _folded("add", [value, 0.0])  # makes it a float, and checks its size
            case ast.Name(id=name):
                return self._constant_or_variable(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return _applied("mul", 1.0, nested(node.operand))
            case ast.UnaryOp(op=ast.USub()):
                return _applied("mul", -1.0, nested(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return _applied("eq", nested(node.operand), 0.0)
            case ast.BinOp(op=ast.Pow()):
                return _applied("pow", nested(node.left), nested(node.right))
            case ast.BinOp() if type(node.op) in _ARITHMETIC_NAMES:
                # Python nests a long sum or product to the left, which does not count as nesting.
                left = self.tree(node.left, depth)
                return _applied(_ARITHMETIC_NAMES[type(node.op)], left, nested(node.right))
            case ast.Compare() if all(type(op) in _COMPARISON_NAMES for op in node.ops):
                return _compared(node.ops, list(map(nested, [node.left, *node.comparators])))
            case ast.BoolOp():
                truths = [_applied("ne", nested(value), 0.0) for value in node.values]
                return _chained("min" if isinstance(node.op, ast.And) else "max", truths)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return _called(_SYNONYMS.get(name, name), list(map(nested, node.args)))
        raise InputError(_why_refused(node))

    def _constant_or_variable(self, name: str) -> Tree:
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        known = [*self.variables, *_CONSTANTS]
        if name not in known:
            hint = suggestion(name, known)
            raise InputError(f"unknown name {_quoted(name)} (known: {', '.join(known)}).{hint}")
        self.used_variables.add(name)
        return name


def _why_refused(node: ast.expr) -> str:
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "numpy" | "ufl" | "math"))):
            return f"{_quoted(ast.unparse(node))} is not allowed: leave out the module"
        case ast.Tuple():
            return "a comma stands outside a function; write decimals with a point"
    return f"{_quoted(ast.unparse(node))} is not allowed in a formula"


def _compared(operators: list[ast.cmpop], sides: list[Tree]) -> Tree:
    """A chain such as 0 < x <= 1, which holds if each of its comparisons does."""
    truths = [
        _applied(_COMPARISON_NAMES[type(operator)], left, right)
        for operator, (left, right) in zip(operators, pairwise(sides), strict=True)
    ]
    return _chained("min", truths)


def _called(name: str, arguments: list[Tree]) -> Tree:
    if name not in _FUNCTIONS:
        raise InputError(f"unknown function {_quoted(name)}.{suggestion(name, _FUNCTIONS)}")
    if name in ("min", "max") and len(arguments) > 2:
        return _chained(name, arguments)
    if len(arguments) != _FUNCTIONS[name]:
        raise InputError(f"{name} takes {_FUNCTIONS[name]} arguments, not {len(arguments)}")
    return _applied(name, *arguments)


def _chained(name: str, operands: list[Tree]) -> Tree:
    """An operation on two operands, applied to any number of them from left to right."""
    if len(operands) > MAX_NESTING:
        raise InputError(f"the formula chains {len(operands)} terms; the limit is {MAX_NESTING}")
    return reduce(lambda left, right: _applied(name, left, right), operands)


def _applied(name: str, *operands: Tree) -> Tree:
    """The tree of one operation, or its value if all operands are numbers."""
    if all(isinstance(operand, float) for operand in operands):
        return _folded(name, list(operands))
    if name == "truediv" and operands[1] == 0:
        raise InputError("the formula divides by zero")
    return name, list(operands)


def _folded(name: str, numbers: list[Any]) -> float:
    """The value of one operation on numbers, which must be finite."""
    try:
        value = float(ON_NUMBERS[name](*numbers))
    except (ValueError, ArithmeticError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError("a constant part of the formula has no finite value")
    return value


def _quoted(text: str) -> str:
    if len(text) > _QUOTED_CHARACTERS:
        text = text[: _QUOTED_CHARACTERS - len("...")] + "..."
    return repr(text)
