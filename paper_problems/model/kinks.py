"""Round a coefficient's kinks and jumps in the state, over a width that is zero at first.

UFL differentiates `abs`, `min`, `max` and comparisons piece by piece. So Newton's method cannot see
that an optimum rests on a kink, nor that a jump moves with the state. Within the width, a parabola
takes the place of a kink, and a cubic blends the two sides of a jump.
"""

from collections.abc import Callable

import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from paper_problems.model.comparisons import HUGE
from paper_problems.model.state import slope, state_in

#: A branch's edge is read this share of the width inside it, where a root or logarithm has a value.
_INSIDE = 1e-6


class Kinks:
    """Those of one equation.

    Attributes:
        width: In units of the state, to each side. While it is 0, nothing changes.
        keys: The keywords that have any.
        comparisons: The conditions on the state, at which a coefficient may jump.
    """

    def __init__(self, mesh: ufl.Mesh) -> None:
        self.width = fem.Constant(mesh, 0.0)
        self.keys: list[str] = []
        self.comparisons: list[Expr] = []

    def rounded(self, key: str, expression: Expr) -> Expr:
        rebuilt_nodes: dict[Expr, Expr] = {}

        def rebuilt(node: Expr) -> Expr:
            if not node.ufl_operands:
                return node
            if node not in rebuilt_nodes:
                plain = node._ufl_expr_reconstruct_(*map(rebuilt, node.ufl_operands))
                rounded = self._rounded(node, plain, rebuilt)
                if rounded is not None and key not in self.keys:
                    self.keys.append(key)
                rebuilt_nodes[node] = plain if rounded is None else rounded
            return rebuilt_nodes[node]

        return rebuilt(expression)

    def _rounded(self, node: Expr, plain: Expr, rebuilt: Callable[[Expr], Expr]) -> Expr | None:
        """None if the node itself is smooth. `plain` is the node with its operands rounded."""
        if node.ufl_free_indices:
            return None
        match node:
            case classes.Abs() if not node.ufl_shape:
                (argument,) = node.ufl_operands
                return self._larger(argument, -argument, plain, rebuilt)
            case classes.MaxValue():
                left, right = node.ufl_operands
                return self._larger(left, right, plain, rebuilt)
            case classes.MinValue():
                left, right = node.ufl_operands
                negated = self._larger(-left, -right, -plain, rebuilt)
                return None if negated is None else -negated
            case classes.Sqrt() | classes.Power() if _is_root_of_kink(node):
                # Where the argument is flat at zero, the chain rule would give 0 times infinity.
                return ufl.conditional(ufl.eq(plain.ufl_operands[0], 0), 0.0, plain)
            case classes.Conditional() if state_in(node.ufl_operands[0]) is not None:
                return self._blended(node, plain, rebuilt)
        return None

    def _blended(self, node: Expr, plain: Expr, rebuilt: Callable[[Expr], Expr]) -> Expr:
        condition, if_true, if_false = node.ufl_operands
        truth = self._truth(condition, rebuilt)
        blend = self._across_threshold(node, truth)
        if blend is None:
            blend = truth * rebuilt(if_true) + (1 - truth) * rebuilt(if_false)
        is_near = ufl.And(ufl.gt(self.width * truth, 0), ufl.lt(truth, 1))
        has_value = ufl.lt(ufl.inner(blend, blend), HUGE)
        return ufl.conditional(ufl.And(is_near, has_value), blend, plain)

    def _across_threshold(self, node: Expr, truth: Expr) -> Expr | None:
        """The blend for a condition such as state > 373, with each branch only on its own side.

        Beyond that, a branch may have no value, or a huge one.
        """
        condition, *branches = node.ufl_operands
        excess = _excess(condition)
        state = state_in(*branches)
        rate = None if excess is None else slope(excess)
        if excess is None or state is None or rate is None or state_in(rate) is not None:
            return None
        distance = excess / abs(rate)
        threshold = state - ufl.sign(rate) * distance
        blend = 0
        for branch, side, share in zip(branches, (1, -1), (truth, 1 - truth), strict=True):
            depth = (side * distance + self.width) ** 2 / (4 * self.width)
            edge = _INSIDE * self.width
            inside, at_edge = (
                ufl.replace(branch, {state: threshold + side * ufl.sign(rate) * offset})
                for offset in (depth + edge, edge)
            )
            blend += inside - (1 - share) * at_edge
        return blend

    def _larger(
        self, left: Expr, right: Expr, plain: Expr, rebuilt: Callable[[Expr], Expr]
    ) -> Expr | None:
        reach = self._reach(left - right)
        if reach is None:
            return None
        difference = rebuilt(left) - rebuilt(right)
        parabola = rebuilt(right) + (difference + reach) ** 2 / (4 * reach)
        return ufl.conditional(ufl.lt(abs(difference), reach), parabola, plain)

    def _truth(self, condition: Expr, rebuilt: Callable[[Expr], Expr]) -> Expr:
        """1 where the condition clearly holds, 0 where it clearly does not, and smooth between."""
        sharp = ufl.conditional(rebuilt(condition), 1.0, 0.0)
        operands = condition.ufl_operands
        match condition:
            case classes.NotCondition():
                return 1 - self._truth(operands[0], rebuilt)
            case classes.AndCondition() | classes.OrCondition():
                left, right = (self._truth(operand, rebuilt) for operand in operands)
                is_and = isinstance(condition, classes.AndCondition)
                return left * right if is_and else left + right - left * right
        left, right = operands
        if isinstance(condition, classes.LT | classes.LE):
            left, right = right, left
        difference = rebuilt(left) - rebuilt(right)
        reach = self._reach(left - right)
        is_equality = isinstance(condition, classes.EQ | classes.NE)
        if is_equality and reach is None and state_in(condition) is not None:
            # A formula's `where`, `and` and `not` compare another comparison's 1 or 0 with 0.
            differs = ufl.min_value(abs(difference), 1)
            return differs if isinstance(condition, classes.NE) else 1 - differs
        if is_equality or reach is None:
            return sharp
        self.comparisons.append(condition)
        share = difference / reach
        return ufl.conditional(
            ufl.lt(abs(difference), reach), (2 + 3 * share - share**3) / 4, sharp
        )

    def _reach(self, difference: Expr) -> Expr | None:
        """How much it changes over the width, if it changes with the state at all."""
        derivative = slope(difference)
        return None if derivative is None else self.width * abs(derivative)


def _excess(condition: Expr) -> Expr | None:
    """What is positive where the condition holds, if that is one comparison."""
    match condition, *condition.ufl_operands:
        case classes.GT() | classes.GE(), left, right:
            return left - right
        case classes.LT() | classes.LE(), left, right:
            return right - left
        case classes.NE(), classes.Conditional() as inner, classes.Zero():  # a formula's `where`
            comparison, if_true, if_false = inner.ufl_operands
            is_truth = isinstance(if_true, classes.RealValue) and isinstance(if_false, classes.Zero)
            return _excess(comparison) if is_truth else None
    return None


def _is_root_of_kink(node: Expr) -> bool:
    """Such as sqrt(max(state, 0)), or abs(state − 293)^0.25."""
    argument, *exponents = node.ufl_operands
    is_root = all(isinstance(each, classes.FloatValue) and float(each) > 0 for each in exponents)
    has_kink = isinstance(argument, classes.Abs | classes.MaxValue | classes.MinValue)
    return is_root and has_kink and state_in(argument) is not None
