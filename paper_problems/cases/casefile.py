"""Read and check a case file. This loads neither DOLFINx nor NumPy."""

import re
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paper_problems import CLASSES, PROBLEMS
from paper_problems.cases import sections
from paper_problems.cases.text import read_text
from paper_problems.cases.values import chosen, folded, known_keys, read_value
from paper_problems.core.keywords import Keyword, keywords_of, refusal
from paper_problems.core.shared_keywords import Limits
from paper_problems.errors import InputError, naming
from paper_problems.output.paper_files import case_template

#: A case file should pass through any terminal and editor.
_IN_ASCII = str.maketrans(
    {
        "∇": "grad ",
        "·": " . ",
        "−": "-",
        "²": "^2",
        "¹": "1",
        "×": "*",
        "⁴": "^4",
        "₁": "1",
        "ρ": "rho",
        "τ": "T",
        "`": "",
    }
)
#: Common mistakes in a line that is not valid TOML. The first pattern that matches gives the hint.
_TOML_HINTS = {
    "[“”‘’„]": "Use straight quotes.",
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"\\": "Write paths with /.",
    r"=\s*[a-zA-Z]": "Words and formulas need quotes.",
    r"^[^=\[]+$": "A title needs # in front.",
}


def declared_sections(problem: str) -> dict[str, dict[str, Keyword]]:
    """The keys of a problem's case files, by section."""
    keywords = keywords_of(PROBLEMS[problem])
    return {
        "mesh": sections.Mesh.declared(),
        "data": keywords.declared("data"),
        "solver": keywords.declared("solver") | sections.Petsc.declared(),
        "adapt": Limits.declared(),
        "exact": sections.Exact.declared(),
    }


@dataclass(frozen=True)
class Case:
    """A checked case file. `data`, `solver` and `exact` hold only the keys that it gives."""

    path: Path
    text: str
    problem: str
    mesh: sections.Mesh
    data: dict[str, Any]
    solver: dict[str, Any]
    adapt: Limits | None
    exact: dict[str, Any]

    def file(self, name: str) -> Path:
        """The path of a file that the case names. The name may have Windows' backslashes."""
        path = self.path.parent / Path(name).expanduser()
        return path if path.exists() else self.path.parent / name.replace("\\", "/")

    def petsc_options(self) -> dict[str, Any]:
        """The case's PETSc options with the problem's prefix, which the file may leave out."""
        prefix = folded(self.problem) + "_"
        options = self.solver.get("petsc", {})
        return {prefix + key.removeprefix(prefix): value for key, value in options.items()}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add the file and section to the errors of a problem class, which start with a key."""
        with naming(str(self.path)):
            try:
                yield
            except InputError as error:
                key = str(error).partition(":")[0]
                for name, keys in declared_sections(self.problem).items():
                    if key in keys:
                        raise InputError(f"{name}.{error}") from None
                raise


def template(problem: str) -> str:
    """An example, and in comments the other keys of its [data] and [solver]."""
    problem = chosen(PROBLEMS, problem)
    text = case_template(PROBLEMS[problem])
    example = tomllib.loads(text)
    declared = declared_sections(problem)
    for name in ("data", "solver"):
        comments = [
            _as_comment(f"{key}: {keyword.description}")
            for key, keyword in declared[name].items()
            if key not in example[name]
        ]
        section = re.search(rf"^\[{name}\]\n(.+\n)*", text, re.M)  # up to the next empty line
        assert section is not None
        text = text[: section.end()] + "\n".join(comments) + "\n" + text[section.end() :]
    return text


def _as_comment(text: str) -> str:
    plain = text.translate(_IN_ASCII)
    return textwrap.fill(plain, 100, initial_indent="# ", subsequent_indent="#     ")


def read_case(path: Path, *, is_complete: bool = True) -> Case:
    """Read and check a case file. Unless it `is_complete`, it may lack what only a solve needs."""
    with naming(str(path)):
        text = read_text(path, max_megabytes=1)
        section_names = list(declared_sections("tracking"))  # all problems have the same
        tables = known_keys(_parsed(text), ["problem", *section_names])
        with naming("problem"):
            if "problem" not in tables:
                raise InputError(f"is missing; choose one of {', '.join(PROBLEMS)}")
            problem = chosen(PROBLEMS, tables["problem"])
        declared = declared_sections(problem)
        given = {
            name: _section(name, tables.get(name, {}), keys, problem)
            for name, keys in declared.items()
        }
        for key, keyword in declared["data"].items():
            if is_complete and keyword.is_required and key not in given["data"]:
                raise InputError(f"data.{key}: is missing")
        return Case(
            path=path,
            text=text,
            problem=problem,
            mesh=sections.Mesh(**given["mesh"]),
            data=given["data"],
            solver=given["solver"],
            adapt=Limits(**given["adapt"]) if "adapt" in tables else None,
            exact=given["exact"],
        )


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        message = f"is not valid TOML: {error}: {line[:80]!r}. {_toml_hint(line)}"
        raise InputError(message.strip()) from None


def _toml_hint(line: str) -> str:
    for pattern, hint in _TOML_HINTS.items():
        if re.search(pattern, line):
            return hint
    return ""


def _section(name: str, table: Any, keys: Mapping[str, Keyword], problem: str) -> dict[str, Any]:
    """The checked values of one section."""
    if isinstance(table, dict):
        for key in map(folded, table):
            if key not in keys:
                _refuse_if_known_elsewhere(name, key, keys, problem)
    with naming(name):
        table = known_keys(table, keys)
    return {key: read_value(f"{name}.{key}", keys[key].kind, table[key]) for key in table}


def _refuse_if_known_elsewhere(
    section: str, key: str, keys: Mapping[str, Keyword], problem: str
) -> None:
    """A key of another section, or of another problem, gets a message that says so."""
    for home, known in declared_sections(problem).items():
        if key in known:
            raise InputError(f"{section}.{key}: belongs in [{home}]")
    if any(key in keywords_of(package).declared(section) for package in CLASSES):
        raise InputError(f"{section}.{refusal(key, problem, keys)}")
