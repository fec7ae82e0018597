"""The keys of a `tracking` case file."""

from typing import Annotated, Any

from paper_problems.cases import schema
from paper_problems.langer2023 import MESH_SIZES, METHODS, REGULARIZATIONS

ADAPTIVE = True


class Data(schema.Data):
    target: schema.Datum
    regularization: Annotated[Any, schema.choice(REGULARIZATIONS)] = None
    weight: schema.Positive = None
    mesh_size: Annotated[Any, schema.choice(MESH_SIZES)] = None


class Solver(schema.Solver):
    method: Annotated[Any, schema.choice(METHODS)] = None
