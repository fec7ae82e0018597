"""`as_ufl`, under the name by which scripts import it."""

from paper_problems.model.data import as_ufl

__all__ = ["as_ufl"]
