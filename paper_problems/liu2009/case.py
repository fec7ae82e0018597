"""The keys of a `state-constrained` case file."""

from typing import Annotated, Any

from paper_problems.cases import schema
from paper_problems.liu2009 import ALGORITHMS, METHODS, STOPPING_RULES

ADAPTIVE = True


class Data(schema.Data):
    target: schema.Datum
    control_target: schema.Datum = None
    weight: schema.Positive
    lower: schema.Bound = None
    upper: schema.Bound = None


class Solver(schema.Solver):
    method: Annotated[Any, schema.choice(METHODS)] = None
    algorithm: Annotated[Any, schema.choice(ALGORITHMS)] = None
    stopping: Annotated[Any, schema.choice(STOPPING_RULES)] = None
