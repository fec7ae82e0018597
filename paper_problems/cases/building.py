"""Make the mesh and the problem that a case file describes."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import meshes
import paper_problems
from meshes import Domain
from meshes.geometry import bounding_box
from paper_problems.cases import datafiles, thin_walls
from paper_problems.cases.casefile import Case
from paper_problems.cases.point_files import PointFile
from paper_problems.cases.sections import ROUND_SHAPES, SHAPES
from paper_problems.cases.tables import Samples
from paper_problems.cases.values import ByRegion, FromFile, folded
from paper_problems.core import keywords as kinds
from paper_problems.core.keywords import Keywords, Kind
from paper_problems.core.problem import Problem
from paper_problems.errors import InputError, naming
from paper_problems.solvers import memory

log = logging.getLogger(__name__)

#: Gmsh meshes on one rank, and takes minutes beyond this.
_MAX_GMSH_CELLS = 3e6
#: The peak memory of building and distributing a mesh, for each cell.
_MESH_BYTES = 700
#: Samples of these need not fill the volume.
_ON_BOUNDARY = (kinds.BOUNDARY_DATUM, kinds.BY_PART, kinds.ROBIN)


def build_mesh(case: Case) -> Domain:
    """Refuses a problem that would not fit before it makes a large mesh."""
    section = case.mesh
    if section.file is not None:
        with naming("mesh.file"):
            domain = meshes.read(
                case.file(section.file),
                facets=case.file(section.facets) if section.facets else None,
                regions=section.regions,
            )
        _require_room(case, domain.dim, domain.num_cells)
    else:
        assert section.shape is not None
        dim, is_round = SHAPES[section.shape], section.shape in ROUND_SHAPES
        if is_round:
            cells = (7.3, 19)[dim - 2] / max(section.size or 0, 1e-30) ** dim
            if cells > _MAX_GMSH_CELLS:
                raise InputError(
                    f"mesh.size: would give about {cells:.2g} cells, and the limit for Gmsh is "
                    f"{_MAX_GMSH_CELLS:.0g}; start coarser, and use mesh.refine"
                )
        else:
            cells = math.factorial(dim) * (section.cells or 0) ** dim
        _require_room(case, dim, cells)
        with naming("mesh.size" if is_round else "mesh.cells"):
            domain = getattr(meshes, folded(section.shape))(section.size or section.cells)
    for _ in range(section.refine):
        log.debug("refining %d cells", domain.num_cells)
        domain = meshes.refine(domain)
    return domain


def build_problem(case: Case, domain: Domain) -> Problem:
    return problem_class(case)(domain, **keywords_for(problem_class(case), case, domain))


def keywords_for(cls: type[Keywords], case: Case, domain: Domain) -> dict[str, Any]:
    """Those values of the case that the class takes."""
    declared, keywords = cls.declared(), {}
    for key, value in (case.data | case.solver).items():
        if key in declared:
            with naming(key):
                keywords[key] = with_files(value, declared[key].kind, case, domain)
    return keywords


def with_files(value: Any, kind: Kind, case: Case, domain: Domain) -> Any:
    """A value of the case file as the problem classes take it, with its files read."""
    match value:
        case list():
            return [with_files(part, kind, case, domain) for part in value]
        case ByRegion(parts) | (dict() as parts):
            return {name: with_files(parts[name], kind, case, domain) for name in parts}
        case FromFile() if kind is kinds.POINTS:
            return PointFile(value, case, domain.dim)
        case FromFile():
            with naming(value.file):
                interpolant = _interpolant(value, case, domain, kind in _ON_BOUNDARY)
            return datafiles.NumpyFunction(interpolant, domain.dim)
    return value


def problem_class(case: Case) -> type[Problem]:
    return getattr(paper_problems, paper_problems.PAPERS[paper_problems.PROBLEMS[case.problem]])


def needed_bytes(case: Case, dim: int, cells: float, choices: Mapping[str, Any]) -> float:
    """The peak memory for a mesh that has this many cells before it is refined."""
    fine = float(cells) * 2 ** (dim * case.mesh.refine)
    chosen = {key: choices.get(key) for key in ("method", "discretisation")}
    return max(_MESH_BYTES * cells, problem_class(case).estimate_memory(dim, fine, **chosen))


def _require_room(case: Case, dim: int, cells: float) -> None:
    fine = float(cells) * 2 ** (dim * case.mesh.refine)
    if reason := memory.shortage(MPI.COMM_WORLD, fine, needed_bytes(case, dim, cells, case.solver)):
        given = case.mesh.given()
        keys = " and ".join(f"mesh.{key}" for key in given if given[key] and key != "shape")
        raise InputError(f"{keys}: the problem is too large: {reason}")


def _interpolant(
    source: FromFile, case: Case, domain: Domain, is_on_boundary: bool
) -> datafiles.Interpolant:
    content = datafiles.read_datafile(
        case.file(source.file), domain.dim, source.column, source.sheet
    )
    low, high = bounding_box(domain)
    if not isinstance(content, Samples):
        box = np.array(source.extent).T if source.extent else np.array([low, high])
        if box.shape[1] != domain.dim:
            raise InputError(f"extent: has {box.shape[1]} axes, but the mesh is {domain.dim}D")
        _warn_if_misplaced(source.file, box, low, high, may_be_larger=True)
        return datafiles.pixels(content, *box)
    if source.extent:
        raise InputError("extent: applies to pictures and voxel arrays, not to samples")
    if content.left_out:
        log.warning("%s: %d samples have no value; left out", source.file, content.left_out)
    _warn_if_misplaced(source.file, content.points, low, high)
    if is_on_boundary and content.in_cells is None and thin_walls.are_mixed(content, domain):
        log.warning(
            "%s: has samples on both faces of a thin wall or gap. Between the samples, each face "
            "gets much of the other's values. Give each face its own boundary part and file",
            source.file,
        )
    return datafiles.interpolant(content, is_on_boundary)


def _warn_if_misplaced(
    file: str, points: NDArray, low: NDArray, high: NDArray, may_be_larger: bool = False
) -> None:
    size, first, last = np.linalg.norm(high - low), points.min(axis=0), points.max(axis=0)
    far = (np.linalg.norm(points - np.clip(points, low, high), axis=1) > 0.25 * size).sum()
    uncovered = np.maximum(first - low, high - last).max()
    if far and not may_be_larger:
        problem = f"{far} of {len(points)} samples lie far from the mesh"
    elif uncovered > 0.25 * size:
        problem = "much of the mesh lies far from the samples, and gets about the nearest values"
    else:
        return
    boxes = (
        " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(*box, strict=True))
        for box in ((first, last), (low, high))
    )
    log.warning(
        "%s: %s. They span %s, and the mesh %s. Are the units the same?", file, problem, *boxes
    )
