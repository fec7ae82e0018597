"""`as_ufl` and its type of data, under the names by which scripts import them."""

from paper_problems.model.data import as_ufl
from paper_problems.model.types import Datum

__all__ = ["Datum", "as_ufl"]
