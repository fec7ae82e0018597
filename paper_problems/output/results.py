"""What `solve` writes: fields for ParaView, pictures, summary.json and a page."""

from __future__ import annotations

import logging
import math
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from meshes.parallel import on_root
from paper_problems.errors import InputError
from paper_problems.output import files
from paper_problems.output.drawing import draw
from paper_problems.output.paraview import write_fields
from paper_problems.report.pages import embedded, write_case_page

if TYPE_CHECKING:
    from paper_problems.core.solution import Solution

log = logging.getLogger(__name__)


class Pictures(dict[str, Any]):
    """Pillow images by name. A notebook shows them all."""

    def _repr_html_(self) -> str:
        return "".join(
            f'<img src="{embedded("image/png", image._repr_png_())}">' for image in self.values()
        )


def pictures(solution: Solution) -> Pictures:
    """Draw a solution's figures. Rank 0 gets them. Collective."""
    from PIL import Image

    figures = solution.figures()

    def drawn() -> Pictures:
        with tempfile.TemporaryDirectory() as folder:
            return Pictures(
                {
                    Path(name).stem: Image.open(Path(folder, name)).copy()
                    for name in draw(figures, Path(folder))
                }
            )

    return on_root(solution.domain.comm, drawn) or Pictures()


def summarise(solution: Solution, **more: Any) -> dict[str, Any]:
    """The content of summary.json. Collective."""
    return _without_nan(
        solution.details() | {"errors": {}, "warnings": [], **more, "versions": files.versions()}
    )


def require_replaceable(out: Path) -> None:
    """Refuse a folder that cannot take the results. Call it before the solve, on one rank."""
    files.require_writable(out)
    if any(path.suffix not in (".pvd", ".pvtu", ".vtu") for path in out.glob("fields/[!.]*")):
        raise InputError(f"{out / 'fields'} holds other files than results; choose another --out")


def save(solution: Solution, summary: dict[str, Any], out: Path, with_pictures: bool) -> None:
    """Write everything to a draft folder first, and then move it into `out`. Collective."""
    comm = solution.domain.comm
    # Once one rank has ended, mpirun kills the others. So none ends while there is a draft.
    with files.termination_deferred():
        comm.Barrier()
        _save(solution, summary, out, with_pictures)
        comm.Barrier()


def _save(solution: Solution, summary: dict[str, Any], out: Path, with_pictures: bool) -> None:
    comm = solution.domain.comm
    draft = comm.bcast(on_root(comm, lambda: Path(tempfile.mkdtemp(prefix=".draft-", dir=out))))
    try:
        on_root(comm, (draft / "fields").mkdir)
        log.debug("writing the fields")
        write_fields(solution.domain, solution.fields(), draft / "fields")
        figures = solution.figures() if with_pictures else {}

        def finish() -> None:
            log.debug("drawing")
            summary["figures"] = draw(figures, draft) if figures else []
            files.write_json(draft / "summary.json", summary)
            write_case_page(summary, draft)
            _publish(draft, out, solution.converged)

        on_root(comm, finish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _publish(draft: Path, out: Path, converged: bool) -> None:
    """While files move, `out` has no summary.json, so none ever describes another run's files."""
    earlier: dict[str, Any] = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = files.read_json(out / "summary.json")
    names = sorted((path.name for path in draft.iterdir()), key="summary.json".__eq__)
    aside = draft / "replaced"
    if earlier.get("converged") and not converged:
        aside = out / "last-converged"
        shutil.rmtree(aside, ignore_errors=True)
        log.warning("the earlier, converged results are kept in %s", aside)
    aside.mkdir()
    for name in [*names[::-1], *(Path(figure).name for figure in earlier.get("figures", []))]:
        if (out / name).exists():
            (out / name).rename(aside / name)
    for name in names:
        (draft / name).rename(out / name)


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, which a diverged iterate may hold."""
    if isinstance(value, dict):
        return {key: _without_nan(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
