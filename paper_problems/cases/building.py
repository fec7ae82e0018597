"""Make the mesh and the problem that a case file describes."""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import meshes
import paper_problems
from meshes import Domain
from meshes.geometry import bounding_box
from paper_problems.cases import datafiles, interpolation, thin_walls, time_warnings
from paper_problems.cases.casefile import Case
from paper_problems.cases.point_files import PointFile
from paper_problems.cases.sections import ROUND_SHAPES, SHAPES
from paper_problems.cases.tables import Samples
from paper_problems.cases.time_samples import SamplesInTime
from paper_problems.cases.values import ByRegion, FromFile, folded
from paper_problems.core import keywords as kinds
from paper_problems.core.keywords import Keywords, Kind
from paper_problems.core.problem import Problem
from paper_problems.errors import InputError, naming
from paper_problems.model.material_tables import MaterialTable
from paper_problems.model.time_tables import TimeTable, uncovered
from paper_problems.solvers import memory

log = logging.getLogger(__name__)

#: Gmsh meshes on one rank, and takes minutes beyond this.
_MAX_GMSH_CELLS = 3e6
#: About how many cells Gmsh gives a disc or a ball, if its edges have length 1. By dimension.
_ROUND_CELLS = {2: 7.3, 3: 19}
#: Smaller sizes are estimated as this one, so that their powers do not underflow.
_SMALLEST_SIZE = 1e-30
#: The peak memory of building and distributing a mesh, for each cell.
_MESH_BYTES = 700
#: Samples of these need not fill the volume.
_ON_BOUNDARY = (kinds.BOUNDARY_DATUM, kinds.BY_PART, kinds.ROBIN, kinds.TARGETS_BY_PART)
#: Samples and mesh are far apart from this share of the mesh's diameter on.
_FAR = 0.25


def build_mesh(case: Case) -> Domain:
    """The case's mesh. A problem that would not fit is refused before a large mesh is made."""
    if case.mesh.file is not None:
        domain = _read_mesh(case, case.mesh.file)
    else:
        assert case.mesh.shape is not None
        domain = _built_in_mesh(case, case.mesh.shape)
    for _ in range(case.mesh.refine):
        log.debug("refining %d cells", domain.num_cells)
        domain = meshes.refine(domain)
    return domain


def _read_mesh(case: Case, file: str) -> Domain:
    with naming("mesh.file"):
        facets = case.file(case.mesh.facets) if case.mesh.facets else None
        domain = meshes.read(case.file(file), facets=facets, regions=case.mesh.regions)
    _require_room(case, domain.dim, domain.num_cells)
    return domain


def _built_in_mesh(case: Case, shape: str) -> Domain:
    dim = SHAPES[shape]
    key = "size" if shape in ROUND_SHAPES else "cells"
    resolution = getattr(case.mesh, key)
    if shape in ROUND_SHAPES:
        cells = _ROUND_CELLS[dim] / max(resolution, _SMALLEST_SIZE) ** dim
        if cells > _MAX_GMSH_CELLS:
            raise InputError(
                f"mesh.size: would give about {cells:.2g} cells, and the limit for Gmsh is "
                f"{_MAX_GMSH_CELLS:.0g}; start coarser, and use mesh.refine"
            )
    else:
        cells = math.factorial(dim) * resolution**dim
    _require_room(case, dim, cells)
    build = getattr(meshes, folded(shape))
    with naming(f"mesh.{key}"):
        return build(resolution)


def build_problem(case: Case, domain: Domain) -> Problem:
    cls = problem_class(case)
    time_warnings.warn_of_times(case, domain.dim)
    return cls(domain, **keywords_for(cls, case, domain))


def keywords_for(cls: type[Keywords], case: Case, domain: Domain) -> dict[str, Any]:
    """Those values of the case that the class takes."""
    declared = cls.declared()
    keywords = {}
    for key, value in (case.data | case.solver).items():
        if key in declared:
            with naming(key):
                kind = declared[key].kind
                keywords[key] = with_files(value, kind, case, domain, key in cls.OF_THE_STATE)
    return keywords


def with_files(
    value: Any, kind: Kind, case: Case, domain: Domain, may_be_material: bool = False
) -> Any:
    """A value of the case file as the problem classes take it, with its files read."""
    read = partial(with_files, kind=kind, case=case, domain=domain, may_be_material=may_be_material)
    match value:
        case list():
            return list(map(read, value))
        case ByRegion(parts) | (dict() as parts):
            return {name: read(parts[name]) for name in parts}
        case FromFile() if kind is kinds.POINTS:
            return PointFile(value, case, domain.dim)
        case FromFile():
            with naming(value.file):
                return _datum(value, case, domain, kind in _ON_BOUNDARY, may_be_material)
    return value


def problem_class(case: Case) -> type[Problem]:
    package = paper_problems.PROBLEMS[case.problem]
    return getattr(paper_problems, paper_problems.CLASSES[package])


def needed_bytes(case: Case, dim: int, cells: float, choices: Mapping[str, Any]) -> float:
    """The peak memory for a mesh that has this many cells before it is refined."""
    chosen = {key: choices.get(key) for key in ("method", "discretisation")}
    for_solve = problem_class(case).estimate_memory(dim, _refined(case, dim, cells), **chosen)
    return max(_MESH_BYTES * cells, for_solve)


def _refined(case: Case, dim: int, cells: float) -> float:
    """The number of cells after `mesh.refine`."""
    return float(cells) * 2 ** (dim * case.mesh.refine)


def _require_room(case: Case, dim: int, cells: float) -> None:
    needed = needed_bytes(case, dim, cells, case.solver)
    if reason := memory.shortage(MPI.COMM_WORLD, _refined(case, dim, cells), needed):
        given = case.mesh.given()
        keys = " and ".join(f"mesh.{key}" for key in given if given[key] and key != "shape")
        raise InputError(f"{keys}: the problem is too large: {reason}")


def _datum(
    source: FromFile, case: Case, domain: Domain, is_on_boundary: bool, may_be_material: bool
) -> Callable[..., NDArray] | dict[str, NDArray]:
    content = datafiles.read_datafile(
        case.file(source.file),
        domain.dim,
        source.column,
        source.sheet,
        may_be_material=may_be_material,
        may_have_times="duration" in problem_class(case).declared(),
    )
    if isinstance(content, dict):
        if source.extent:
            raise InputError("extent: applies to pictures and voxel arrays, not to tables")
        (TimeTable if "t" in content else MaterialTable).of(content)  # its errors name the file
        return content
    if isinstance(content, SamplesInTime):
        return _from_samples_in_time(content, source, case, domain, is_on_boundary)
    if isinstance(content, Samples):
        interpolant = _from_samples(content, source, domain, is_on_boundary)
    else:
        interpolant = _from_grid(content, source, domain)
    return interpolation.NumpyFunction(interpolant, domain.dim)


def _from_grid(grid: NDArray, source: FromFile, domain: Domain) -> interpolation.Interpolant:
    """A picture or voxel array fills its `extent`, or else the mesh's bounding box."""
    mesh_box = bounding_box(domain)
    box = np.array(source.extent).T if source.extent else mesh_box
    if box.shape[1] != domain.dim:
        raise InputError(f"extent: has {box.shape[1]} axes, but the mesh is {domain.dim}D")
    _warn_if_misplaced(source.file, box, mesh_box, may_be_larger=True)
    return interpolation.pixels(grid, *box)


def _from_samples(
    samples: Samples, source: FromFile, domain: Domain, is_on_boundary: bool
) -> interpolation.Interpolant:
    mesh_box = bounding_box(domain)
    if source.extent:
        raise InputError("extent: applies to pictures and voxel arrays, not to samples")
    if samples.left_out:
        log.warning("%s: %d samples have no value; left out", source.file, samples.left_out)
    _warn_if_misplaced(source.file, samples.points, mesh_box)
    if is_on_boundary and samples.in_cells is None and thin_walls.are_mixed(samples, domain):
        log.warning(
            "%s: has samples on both faces of a thin wall or gap. Between the samples, each face "
            "gets much of the other's values. Give each face its own boundary part and file",
            source.file,
        )
    return interpolation.interpolant(samples, is_on_boundary)


def _from_samples_in_time(
    content: SamplesInTime, source: FromFile, case: Case, domain: Domain, is_on_boundary: bool
) -> Callable[..., NDArray]:
    """The warnings about the first time's samples stand for all."""
    first, *later = content.samples
    interpolants = [_from_samples(first, source, domain, is_on_boundary)]
    interpolants += [interpolation.interpolant(each, is_on_boundary) for each in later]
    if "duration" in case.data and (gap := uncovered(content.times, case.data["duration"])):
        log.warning("%s: %s", source.file, gap)
    return content.function(
        [interpolation.NumpyFunction(each, domain.dim) for each in interpolants]
    )


def _warn_if_misplaced(
    file: str, points: NDArray, mesh_box: NDArray, may_be_larger: bool = False
) -> None:
    """Samples that reach far beyond the mesh, or cover little of it, may be in other units."""
    low, high = mesh_box
    points_low = points.min(axis=0)
    points_high = points.max(axis=0)
    far = _FAR * np.linalg.norm(high - low)
    distances = np.linalg.norm(points - np.clip(points, low, high), axis=1)
    num_far = (distances > far).sum()
    uncovered = np.maximum(points_low - low, high - points_high).max()
    if num_far and not may_be_larger:
        problem = f"{num_far} of {len(points)} samples lie far from the mesh"
    elif uncovered > far:
        problem = "much of the mesh lies far from the samples, and gets about the nearest values"
    else:
        return
    log.warning(
        "%s: %s. They span %s, and the mesh %s. Are the units the same?",
        file,
        problem,
        _box_in_words(points_low, points_high),
        _box_in_words(low, high),
    )


def _box_in_words(low: NDArray, high: NDArray) -> str:
    return " × ".join(f"[{start:.4g}, {end:.4g}]" for start, end in zip(low, high, strict=True))
