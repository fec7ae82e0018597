"""The keys of a `control-constrained` case file."""

from typing import Annotated, Any

from paper_problems.cases import schema
from paper_problems.hou2014 import METHODS, SCHEMES

ADAPTIVE = False


class Data(schema.Data):
    target: schema.Datum
    flux_target: schema.Datum = None
    source: schema.Datum = None
    diffusion: schema.Datum = None
    reaction: schema.Datum = None
    weight: schema.Positive
    lower: schema.Bound = None
    upper: schema.Bound = None


class Solver(schema.Solver):
    method: Annotated[Any, schema.choice(METHODS)] = None
    scheme: Annotated[Any, schema.choice(SCHEMES)] = None
