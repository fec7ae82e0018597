"""The keys of a `source-recovery` case file."""

from typing import Annotated, Any

from paper_problems.cases import schema
from paper_problems.gong2008 import CONTROL_SPACES, METHODS, SCHEMES

ADAPTIVE = False


def _weight(value: Any) -> float | str:
    return "auto" if schema.folded(str(value)) == "auto" else schema.positive_number(value)


class Data(schema.Data):
    measured: schema.BoundaryDatum = None
    flux: schema.BoundaryDatum = None
    outgoing: schema.BoundaryDatum = None
    incoming: schema.BoundaryDatum = None
    detectors: schema.SampleFile = None
    boundary: schema.Selection = None
    source: schema.Datum = None
    diffusion: schema.Datum = None
    reduced_scattering: schema.Datum = None
    absorption: schema.Datum = None
    region: schema.Selection = None
    weight: Annotated[Any, schema.checked(_weight)]
    noise: schema.Positive = None
    lower: schema.Bound = None
    upper: schema.Bound = None
    control_space: Annotated[Any, schema.choice(CONTROL_SPACES)] = None


class Solver(schema.Solver):
    method: Annotated[Any, schema.choice(METHODS)] = None
    scheme: Annotated[Any, schema.choice(SCHEMES)] = None
