"""The keys of a `flux-control` case file."""

from collections.abc import Callable
from typing import Annotated, Any

from paper_problems.cases import schema
from paper_problems.cases.formulas import Formula, parse
from paper_problems.jeon2013 import METHODS

ADAPTIVE = False


def _function_of_u(value: Any) -> Callable[[Any], Any]:
    formula = parse(value, ["u"]) if isinstance(value, str) else schema.number(value)
    return lambda u: formula.to_ufl({"u": u}) if isinstance(formula, Formula) else formula


class Data(schema.Data):
    target: schema.Datum
    diffusion: schema.Datum = None
    nonlinearity: Annotated[Any, schema.checked(_function_of_u)] = None
    weight: schema.Positive


class Solver(schema.Solver):
    method: Annotated[Any, schema.choice(METHODS)] = None
