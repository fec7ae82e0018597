"""The latest level of an adaptive run: its mesh, and the numbers of all levels so far."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Sequence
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
    """A folder with a saved mesh, and `checkpoint.json`, which names that mesh.

    The index is replaced only once the new mesh is whole, so a run may be killed at any time.
    """

    def __init__(self, out: Path, case: Case) -> None:
        self.folder = out / "checkpoint"
        self.index = self.folder / "checkpoint.json"
        self.fingerprint = _fingerprint(case)

    def save(self, solution: EstimatedSolution) -> None:
        comm = solution.domain.comm
        mesh_folder = comm.bcast(on_root(comm, lambda: self._new_folder(len(solution.history))))
        storage.save(solution.domain, mesh_folder)
        on_root(comm, lambda: self._publish(mesh_folder, solution.history))

    def _new_folder(self, level: int) -> Path:
        self.folder.mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=f"level-{level}-", dir=self.folder))

    def _publish(self, mesh_folder: Path, history: Sequence[Level]) -> None:
        """Point the index to this mesh, and remove the earlier ones."""
        levels = [level.known() for level in history]
        content = {"case": self.fingerprint, "mesh": mesh_folder.name, "levels": levels}
        files.write_json(self.index, content)
        for older in self.folder.glob("level-*"):
            if older.name != mesh_folder.name:
                shutil.rmtree(older)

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
        except (*files.UNREADABLE, EOFError) as error:
            raise InputError(f"--resume: cannot use {self.index}: {error}") from None


def _fingerprint(case: Case) -> str:
    """A hash of the problem, mesh and data, with their files. Limits and solvers may change."""
    mesh = case.mesh.given()
    mesh["file"] = _digest(case.file(case.mesh.file)) if case.mesh.file else None
    if case.mesh.facets:
        mesh["facets"] = _digest(case.file(case.mesh.facets))
    data = {key: _as_json(value, case) for key, value in case.data.items()}
    text = json.dumps([case.problem, mesh, data], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _as_json(value: Any, case: Case) -> list[Any]:
    """A value of the case as plain lists. Saved checkpoints depend on their exact layout."""
    match value:
        case FromFile():
            items: list[Any] = [_digest(case.file(value.file)), value.column, value.extent]
            if value.sheet:
                items.append(value.sheet)
            if value.positions and (digest := _digest(case.file(value.positions))):
                items.append(digest)
            return items
        case ByRegion(parts) | (dict() as parts):
            return [[name, *_as_json(part, case)] for name, part in parts.items()]
        case list():
            return [_as_json(part, case) for part in value]
        case _:
            return [getattr(value, "tree", value)]  # a formula counts by its syntax tree


def _digest(path: Path) -> str | None:
    if not path.is_file():
        return None  # its reader will report that
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
