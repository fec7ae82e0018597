"""Read and check a case file. This loads neither DOLFINx nor NumPy."""

import importlib
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from paper_problems import PROBLEMS
from paper_problems.cases import schema
from paper_problems.cases.text import read_text
from paper_problems.errors import InputError, naming
from paper_problems.paper_files import case_template

_SECTIONS = ("mesh", "data", "solver", "adapt", "exact")


@dataclass(frozen=True)
class Case:
    path: Path
    text: str
    problem: str
    mesh: schema.Mesh
    data: schema.Data
    solver: schema.Solver
    adapt: schema.Adapt | None
    exact: schema.Exact

    def file(self, name: str) -> Path:
        """Relative to the case file, also if it was written on Windows."""
        path = self.path.parent / Path(name).expanduser()
        return path if path.exists() else self.path.parent / name.replace("\\", "/")

    def petsc_options(self) -> dict[str, Any]:
        """With the problem's prefix, which the file may leave out."""
        prefix, options = schema.folded(self.problem) + "_", self.solver.petsc or {}
        return {prefix + key.removeprefix(prefix): value for key, value in options.items()}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add the file and section to the errors of a problem class, which start with a key."""
        with naming(str(self.path)):
            try:
                yield
            except InputError as error:
                key = str(error).partition(":")[0]
                for name in _SECTIONS:
                    if key in getattr(type(getattr(self, name)), "model_fields", ()):
                        raise InputError(f"{name}.{error}") from None
                raise


def template(problem: str) -> str:
    return case_template(PROBLEMS[schema.chosen(PROBLEMS, problem)])


def read_case(path: Path) -> Case:
    with naming(str(path)):
        text = read_text(path, max_megabytes=1)
        tables = schema.known_keys(_parsed(text), ("problem", *_SECTIONS))
        with naming("problem"):
            if "problem" not in tables:
                raise InputError(f"is missing; choose one of {', '.join(PROBLEMS)}")
            problem = schema.chosen(PROBLEMS, tables["problem"])
        keys = importlib.import_module(f"paper_problems.{PROBLEMS[problem]}.case")
        if "adapt" in tables and not keys.ADAPTIVE:
            raise InputError(f"adapt: '{problem}' has no error indicator; use mesh.refine")
        return Case(
            path,
            text,
            problem,
            _section(schema.Mesh, tables, "mesh"),
            _section(keys.Data, tables, "data"),
            _section(keys.Solver, tables, "solver"),
            _section(schema.Adapt, tables, "adapt") if "adapt" in tables else None,
            _section(schema.Exact, tables, "exact"),
        )


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = {
            "[“”‘’„]": "Use straight quotes.",
            r"=\s*-?\d+,\d": "Write decimals with a point.",
            r"\\": "Write paths with /.",
            r"=\s*[a-zA-Z]": "Words and formulas need quotes.",
            r"^[^=\[]+$": "A title needs # in front.",
        }
        hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "")
        raise InputError(f"is not valid TOML: {error}: {line[:80]!r}. {hint}".strip()) from None


def _section[S: schema.Section](model: type[S], tables: dict[str, Any], name: str) -> S:
    try:
        return model.model_validate(tables.get(name, {}))
    except ValidationError as errors:
        error = errors.errors()[0]
        cause = "is missing" if error["type"] == "missing" else error["ctx"]["error"]
        raise InputError(f"{'.'.join([name, *map(str, error['loc'])])}: {cause}") from None
