"""The latest level of an adaptive run: its mesh, and the figures of all levels so far."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from meshes import Domain, storage
from meshes.parallel import on_root
from paper_problems.cases.casefile import Case
from paper_problems.cases.values import ByRegion, FromFile
from paper_problems.core.adaptivity import EstimatedSolution, Level
from paper_problems.errors import InputError
from paper_problems.output import files


class Checkpoint:
    """`checkpoint.json` names the folder of a whole mesh, and is replaced last."""

    def __init__(self, out: Path, case: Case) -> None:
        self.folder, self.fingerprint = out / "checkpoint", _fingerprint(case)
        self.index = self.folder / "checkpoint.json"

    def save(self, solution: EstimatedSolution) -> None:
        comm = solution.domain.comm

        def new_folder() -> Path:
            self.folder.mkdir(exist_ok=True)
            return Path(tempfile.mkdtemp(prefix=f"level-{len(solution.history)}-", dir=self.folder))

        def publish() -> None:
            levels = list(map(asdict, solution.history))
            content = {"case": self.fingerprint, "mesh": mesh.name, "levels": levels}
            files.write_json(self.index, content)
            for older in self.folder.glob("level-*"):
                if older.name != mesh.name:
                    shutil.rmtree(older)

        mesh = comm.bcast(on_root(comm, new_folder))
        storage.save(solution.domain, mesh)
        on_root(comm, publish)

    def load(self) -> tuple[Domain, list[Level]]:
        """The saved mesh, and the levels before it."""
        if not self.index.exists():
            raise InputError(f"--resume: there is no checkpoint in {self.folder.parent}")
        try:
            saved = files.read_json(self.index)
            if saved["case"] != self.fingerprint:
                raise ValueError("it belongs to another problem, mesh or data")
            levels = [Level(**level) for level in saved["levels"][:-1]]
            return storage.load(self.folder / saved["mesh"]), levels
        except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
            raise InputError(f"--resume: cannot use {self.index}: {error}") from None


def _fingerprint(case: Case) -> str:
    """A hash of the problem, mesh and data, with their files. Limits and solvers may change."""

    def plain(value: Any) -> Iterator[Any]:
        match value:
            case FromFile():
                yield from (digest(value.file), value.column, value.extent)
                yield from filter(None, [value.sheet, value.positions and digest(value.positions)])
            case ByRegion(parts) | (dict() as parts):
                yield from ([name, *plain(part)] for name, part in parts.items())
            case list():
                yield from (list(plain(part)) for part in value)
            case _:
                yield getattr(value, "tree", value)

    def digest(name: str) -> str | None:
        if not case.file(name).is_file():
            return None  # its reader will say so
        with case.file(name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    mesh = case.mesh.given() | {"file": case.mesh.file and digest(case.mesh.file)}
    if case.mesh.facets:
        mesh["facets"] = digest(case.mesh.facets)
    data = {key: list(plain(value)) for key, value in case.data.items()}
    text = json.dumps([case.problem, mesh, data], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
