"""What `solve` writes: fields for ParaView, pictures, summary.json and a page."""

import dataclasses
import logging
import math
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import basix
import ufl
from dolfinx import fem, io

from meshes.parallel import extrema, on_root
from paper_problems.adaptivity import EstimatedSolution
from paper_problems.cases.casefile import Case
from paper_problems.cases.pictures import case_figures
from paper_problems.data import cellwise, evaluated
from paper_problems.errors import InputError
from paper_problems.problem import Solution
from paper_problems.report import files
from paper_problems.report.drawing import draw
from paper_problems.report.pages import write_case_page
from paper_problems.solvers.assembly import integrate

log = logging.getLogger(__name__)


def summarise(
    case: Case, solution: Solution, errors: dict[str, float], seconds: float
) -> dict[str, Any]:
    """The content of summary.json. Collective."""
    domain, summary = solution.domain, dict[str, Any]()
    summary |= {"problem": case.problem, "converged": solution.converged}
    summary |= {"objective": solution.objective, "cells": domain.num_cells, "dofs": solution.dofs}
    summary |= {"ranks": domain.comm.size, "seconds": seconds, "errors": errors}
    for name in ("state", "control"):
        function = getattr(solution, name)
        smallest, largest = extrema(domain.comm, function.x.array)
        summary[name] = {"min": smallest, "max": largest, "integral": integrate(function * ufl.dx)}
    summary |= {"method": solution.method, "iterations": solution.iterations}
    summary |= {"failure": solution.failure, **solution.details()}
    summary |= {"case": {"file": case.path.name, "text": case.text}, "versions": files.versions()}
    return _without_nan(summary)


def require_replaceable(out: Path) -> None:
    """Before the solve, on one rank."""
    files.require_writable(out)
    if any(path.suffix not in (".pvd", ".pvtu", ".vtu") for path in out.glob("fields/[!.]*")):
        raise InputError(f"{out / 'fields'} holds other files than results; choose another --out")


def save(solution: Solution, summary: dict[str, Any], out: Path) -> None:
    """Write everything to a draft folder first, and then move it into `out`. Collective."""
    comm = solution.domain.comm
    draft = comm.bcast(on_root(comm, lambda: Path(tempfile.mkdtemp(prefix=".draft-", dir=out))))
    try:
        on_root(comm, (draft / "fields").mkdir)
        _write_fields(solution, draft / "fields")
        figures = case_figures(solution, summary)

        def finish() -> None:
            log.info("drawing")
            summary["figures"] = draw(figures, draft)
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


def _write_fields(solution: Solution, folder: Path) -> None:
    domain = solution.domain
    names = ("control", *(field.name for field in dataclasses.fields(solution)))
    fields = {name: getattr(solution, name) for name in names}
    if isinstance(solution, EstimatedSolution):
        fields["indicator"] = cellwise(domain, solution.indicators)
    for name, function in fields.items():
        if not isinstance(function, fem.Function):
            continue
        element = function.ufl_element()
        if element.is_custom_element or element.element_family != basix.ElementFamily.P:
            broken = ("DG", element.embedded_superdegree, function.ufl_shape)  # VTK has no other
            function = evaluated(function, domain, fem.functionspace(domain.mesh, broken), name)
        function.name = name
        with io.VTKFile(domain.comm, folder / f"{name}.pvd", "w") as file:
            file.write_function(function)


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, which a diverged iterate may hold."""
    if isinstance(value, dict):
        return {key: _without_nan(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
