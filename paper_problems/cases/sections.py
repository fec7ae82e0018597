"""The sections of a case file that are the same for all problems."""

from __future__ import annotations

from typing import TYPE_CHECKING

from paper_problems.core import keywords as kinds
from paper_problems.core.keywords import Keywords, choice, keyword, whole
from paper_problems.errors import InputError

if TYPE_CHECKING:
    from paper_problems.model.types import Datum

#: The dimension of each built-in shape.
SHAPES = {"interval": 1, "square": 2, "cube": 3, "l-shape": 2, "disc": 2, "ball": 3}
ROUND_SHAPES = ("disc", "ball")


class Mesh(Keywords):
    file: str | None = keyword(kinds.NAME, "A mesh file, relative to the case file.", default=None)
    facets: str | None = keyword(
        kinds.NAME, "A second file, with the boundary's tags.", default=None
    )
    regions: str | None = keyword(
        kinds.NAME, "The file's array of region numbers, if it has several.", default=None
    )
    shape: str | None = keyword(
        choice(*SHAPES),
        "Instead: `interval`, `square`, `cube` or `l-shape` with `cells`; `disc` or `ball` with "
        "`size`.",
        default=None,
    )
    cells: int | None = keyword(whole(1, 2**31), "The cells along each side.", default=None)
    size: float | None = keyword(kinds.POSITIVE, "The length of the edges.", default=None)
    refine: int = keyword(whole(0, 30), "Halve all edges this many times.", default=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.file is None) == (self.shape is None):
            raise InputError("mesh: needs either 'file' or 'shape'")
        given = self.given()
        if self.shape is None:
            needed = None
        else:
            needed = "size" if self.shape in ROUND_SHAPES else "cells"
            for key in ("facets", "regions"):
                if getattr(self, key):
                    raise InputError(f"mesh: '{key}' goes with 'file'")
        for key in ("cells", "size"):
            if key == needed and key not in given:
                raise InputError(f"mesh: a {self.shape} needs '{key}'")
            if key != needed and key in given:
                raise InputError(f"mesh: a {self.shape or 'file'} takes no '{key}'")


class Petsc(Keywords):
    petsc: dict | None = keyword(
        kinds.OPTIONS,
        "PETSc options, with or without the problem's prefix. One that no solver reads gets a "
        "warning.",
        default=None,
    )


class Exact(Keywords):
    state: Datum | None = keyword(kinds.DATUM, "Report the L² error of the state.", default=None)
    control: Datum | None = keyword(kinds.DATUM, "Likewise of the control.", default=None)
