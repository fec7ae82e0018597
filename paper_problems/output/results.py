"""What `solve` writes: fields for ParaView, pictures, summary.json and a page."""

import logging
import math
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from dolfinx import fem

from meshes import Domain
from meshes.parallel import on_root
from paper_problems.errors import InputError
from paper_problems.output import files
from paper_problems.output.drawing import draw
from paper_problems.output.figures import Figure
from paper_problems.output.pages import embedded, write_case_page
from paper_problems.output.paraview import write_fields
from paper_problems.output.series import Series
from paper_problems.output.tables import Columns, write_table

log = logging.getLogger(__name__)

_SUMMARY = "summary.json"


class Result(Protocol):
    """What this module needs of a solution. The methods are collective."""

    @property
    def domain(self) -> Domain: ...

    @property
    def converged(self) -> bool: ...

    def details(self) -> dict[str, Any]:
        """The numbers for summary.json."""

    def fields(self) -> Mapping[str, fem.Function]:
        """The functions for ParaView, by name."""

    def series(self) -> Mapping[str, Series]:
        """In time, what is written in their place."""

    def tables(self) -> Mapping[str, Columns]:
        """What is written as CSV, by file name."""

    def figures(self) -> Mapping[str, Figure]:
        """What is drawn, by file name."""


class Pictures(dict[str, Any]):
    """Pillow images by name. A notebook shows them all."""

    def _repr_html_(self) -> str:
        sources = [embedded("image/png", image._repr_png_()) for image in self.values()]
        return "".join(f'<img src="{source}">' for source in sources)


def pictures(solution: Result) -> Pictures:
    """Draw a solution's figures. Rank 0 gets them. Collective."""
    from PIL import Image

    figures = solution.figures()

    def drawn() -> Pictures:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in draw(figures, Path(folder))]
            return Pictures({path.stem: Image.open(path).copy() for path in paths})

    return on_root(solution.domain.comm, drawn) or Pictures()


def summarise(solution: Result, **more: Any) -> dict[str, Any]:
    """The content of summary.json. Collective."""
    about_the_run = {"errors": {}, "warnings": [], **more, "versions": files.versions()}
    return _without_nan(solution.details() | about_the_run)


def require_replaceable(out: Path) -> None:
    """Refuse a folder that cannot take the results. Call it before the solve, on one rank."""
    files.require_writable(out)
    if any(path.suffix not in (".pvd", ".pvtu", ".vtu") for path in out.glob("fields/[!.]*")):
        raise InputError(f"{out / 'fields'} holds other files than results; choose another --out")


def save(solution: Result, summary: dict[str, Any], out: Path, with_pictures: bool) -> None:
    """Write everything to a draft folder first, and then move it into `out`. Collective."""
    comm = solution.domain.comm
    # Once one rank has ended, mpirun kills the others. So none may end while there is a draft.
    with files.termination_deferred():
        comm.Barrier()
        _save(solution, summary, out, with_pictures)
        comm.Barrier()


def _save(solution: Result, summary: dict[str, Any], out: Path, with_pictures: bool) -> None:
    comm = solution.domain.comm
    draft = comm.bcast(on_root(comm, lambda: Path(tempfile.mkdtemp(prefix=".draft-", dir=out))))
    try:
        on_root(comm, (draft / "fields").mkdir)
        log.debug("writing the fields")
        write_fields(solution.domain, solution.series() or solution.fields(), draft / "fields")
        figures = solution.figures() if with_pictures else {}

        def finish() -> None:
            log.debug("drawing")
            drawn = draw(figures, draft) if figures else []
            complete = summary | {"figures": drawn}
            for name, table in solution.tables().items():
                write_table(draft / f"{name}.csv", table)
                complete.setdefault("tables", []).append(f"{name}.csv")
            files.write_json(draft / _SUMMARY, complete)
            write_case_page(complete, draft)
            _publish(draft, out, solution.converged)

        on_root(comm, finish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _publish(draft: Path, out: Path, converged: bool) -> None:
    """Move the earlier results out of `out`, and the draft's files in.

    The summary leaves first and arrives last, so that it never describes another run's files.
    """
    earlier = _earlier_summary(out)
    earlier_files = [
        Path(name).name for key in ("figures", "tables") for name in earlier.get(key, [])
    ]
    others = [path.name for path in draft.iterdir() if path.name != _SUMMARY]
    if earlier.get("converged") and not converged:
        aside = out / "last-converged"
        shutil.rmtree(aside, ignore_errors=True)
        log.warning("the earlier, converged results are kept in %s", aside)
    else:
        aside = draft / "replaced"  # it is removed with the draft
    aside.mkdir()
    for name in [_SUMMARY, *others, *earlier_files]:
        if (out / name).exists():
            (out / name).rename(aside / name)
    for name in [*others, _SUMMARY]:
        (draft / name).rename(out / name)


def _earlier_summary(out: Path) -> dict[str, Any]:
    try:
        return files.read_json(out / _SUMMARY)
    except files.UNREADABLE:
        return {}


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, which a diverged iterate may hold."""
    if isinstance(value, dict):
        return {key: _without_nan(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_without_nan(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
