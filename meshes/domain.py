"""A simplex mesh together with its named regions and boundary parts."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.parallel import combined, fetch, multiplicity

type Names = Mapping[str, tuple[int, ...]]
type Selection = str | int | Iterable[str | int]

#: The code of a cell's side inside the mesh, less its label if it has one.
INTERIOR = -1
#: In a tiny mesh, so many facets may be most of the inner ones, and still be meant as a part.
_FEW_FACETS = 4


class MeshError(ValueError):
    """A mesh, or a name in it, that cannot be used. Raised on all ranks."""


@dataclass(frozen=True)
class Families:
    """The green tetrahedra that together stand for one red cell. Any other is a family of one.

    Attributes:
        eldest: For each cell, the first cell of its family. A family stays on one rank.
        nodes: Each cell's corners, among the red cell's corners and then its edges' midpoints.
    """

    eldest: NDArray[np.int32]
    nodes: NDArray[np.int8]

    @classmethod
    def of(cls, labels: NDArray, nodes: NDArray) -> Families:
        """Group the cells by any label that the cells of a family share."""
        _, first, family = np.unique(labels, return_index=True, return_inverse=True)
        return cls(first.astype(np.int32)[family], nodes)

    @classmethod
    def all_red(cls, cells: int) -> Families:
        corners = np.broadcast_to(np.arange(4, dtype=np.int8), (cells, 4))
        return cls(np.arange(cells, dtype=np.int32), corners)

    def next_siblings(self) -> NDArray:
        """For each cell, the next of its family, or itself if it is the last."""
        order = np.argsort(self.eldest, kind="stable")
        is_followed = np.diff(self.eldest[order]) == 0
        following = np.arange(len(order))
        following[order[:-1][is_followed]] = order[1:][is_followed]
        return following


@dataclass(eq=False, repr=False)
class Domain:
    """A mesh with labels that survive refinement. All arrays cover the owned cells only.

    `meshes.read`, the shapes such as `meshes.square`, and `Domain.from_mesh` make one.

    Attributes:
        mesh: The DOLFINx mesh.
        comm: Its ranks. Unlike `mesh.comm`, this outlives the mesh and is shared by its
            refinements, so PETSc objects of several levels can be combined.
        regions: A label per cell.
        boundary: A row (cell, corner, label) per boundary facet, which lies opposite that corner.
            Finding these in DOLFINx needs all facets, which costs more than a solve.
        region_names, boundary_names: The labels behind each name or number of the file. The labels
            are our own, since groups may overlap.
        coarser: The domain that this one was refined from, if it is kept.
        parents: For each cell, the global number of the cell of `coarser` that holds it. Where
            green cells were taken out, it is the eldest of the family that holds it.
        families: After red-green refinement of tetrahedra, what the next one needs to know.
        arrays: A file's values, as (cell, corner or 1, component). `array` gives one as a Function.
        inner: Like `boundary`, for the facets inside the mesh that belong to a named part. Each is
            listed once, by one of its two cells.
        kept_origin: What `origin` gives, once the coarser domains are forgotten.
    """

    mesh: dmesh.Mesh
    comm: MPI.Intracomm
    regions: NDArray[np.int32]
    boundary: NDArray[np.int32]
    region_names: Names = field(default_factory=dict)
    boundary_names: Names = field(default_factory=dict)
    coarser: Domain | None = None
    parents: NDArray[np.int64] | None = None
    families: Families | None = None
    arrays: Mapping[str, NDArray] = field(default_factory=dict)
    inner: NDArray[np.int32] = field(default_factory=lambda: np.empty((0, 3), np.int32))
    kept_origin: tuple[Domain, NDArray[np.int64]] | None = None

    @classmethod
    def from_mesh(
        cls,
        mesh: dmesh.Mesh | Domain,
        cell_tags: dmesh.MeshTags | None = None,
        facet_tags: dmesh.MeshTags | None = None,
    ) -> Domain:
        """Wrap a DOLFINx mesh.

        One in single precision is copied into double precision. Collective.

        Args:
            mesh: Intervals, triangles or tetrahedra. A `Domain` is returned as it is.
            cell_tags: They become regions, named by their numbers.
            facet_tags: They become boundary parts, likewise. They may lie inside the mesh.

        Returns:
            The domain, which any problem takes as its mesh.

        Raises:
            MeshError: For other cells, curved ones, or a surface in space.
        """
        if isinstance(mesh, Domain):
            return mesh
        _require_flat_simplices(mesh)
        dim, comm = mesh.topology.dim, _lasting(mesh.comm)
        sides = _opposite_facets(mesh)
        regions, region_names = _labels(mesh, comm, dim, cell_tags)
        parts, boundary_names = _labels(mesh, comm, dim - 1, facet_tags)
        boundary, inner = facet_rows(mesh, comm, parts[sides])
        regions = regions[: len(sides)]
        domain = cls(mesh, comm, regions, boundary, region_names, boundary_names, inner=inner)
        domain.drop_background()
        if mesh.geometry.x.dtype == np.float64:
            return domain
        from meshes.distribution import MeshArrays, distribute  # which imports this module

        arrays = MeshArrays.of(domain)
        return distribute(comm, replace(arrays, points=arrays.points.astype(np.float64)))

    def __repr__(self) -> str:
        parts = [f"{self.num_cells} {self.cell_word}"]
        for title, names in (
            ("regions", self.region_names),
            ("boundary parts", self.boundary_names),
            ("arrays", self.arrays),
        ):
            listed = [name for name in names if not name.isdigit()] or list(names)
            parts += [f"{title} {', '.join(listed[:12])}{', ...' * (len(listed) > 12)}"] * bool(
                listed
            )
        return f"<{'; '.join(parts)}>"

    @property
    def cell_word(self) -> str:
        """What its cells are called, in the plural."""
        return ("intervals", "triangles", "tetrahedra")[self.dim - 1]

    @property
    def dim(self) -> int:
        """The dimension of the cells, and of the space that they fill."""
        return self.mesh.topology.dim

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks together."""
        return self.mesh.topology.index_map(self.dim).size_global

    @property
    def num_owned_cells(self) -> int:
        """The number of cells that this rank owns. They come before any ghost cells."""
        return len(self.regions)

    @property
    def first_cell(self) -> int:
        """The global number of this rank's first cell."""
        return self.mesh.topology.index_map(self.dim).local_range[0]

    @property
    def num_vertices(self) -> int:
        """The number of vertices on all ranks together, the boundary's too."""
        return self.mesh.topology.index_map(0).size_global

    @property
    def cell_nodes(self) -> NDArray[np.int32]:
        """The rows of `points` that are each owned cell's corners."""
        return self.mesh.geometry.dofmaps[0][: self.num_owned_cells]

    @property
    def points(self) -> NDArray[np.float64]:
        """The coordinates of this rank's vertices, ghosts included."""
        return self.mesh.geometry.x[:, : self.dim]

    def cell_dofs(self, space: fem.FunctionSpace) -> NDArray[np.int32]:
        """Each owned cell's local dofs in a space on this mesh."""
        return space.dofmap.list[: self.num_owned_cells]

    def array(self, name: str) -> fem.Function:
        """An array that the mesh's file carries, as a function.

        Args:
            name: As `paper-problems info` lists it.

        Returns:
            A function that is linear on each cell if the array is on the nodes, and else constant.
            With 3 or 9 components, it is a vector or a matrix of the mesh's dimension.

        Raises:
            MeshError: If there is none of this name.
        """
        values, dim = self.arrays[_spelled(name, self.arrays, "array")], self.dim
        if (width := values.shape[2]) in (9, dim * dim) and width > 1:
            side = math.isqrt(width)
            values = values.reshape(*values.shape[:2], side, side)[..., :dim, :dim]
        else:
            values = values[..., 0] if width == 1 else values[..., : dim if width == 3 else width]
        return self.function(values, name)

    def function(self, values: NDArray, name: str = "f") -> fem.Function:
        """The discontinuous function with these values (owned cell, corner or 1, *shape)."""
        element = ("DG", int(values.shape[1] > 1), values.shape[2:] or None)
        function = fem.Function(space := fem.functionspace(self.mesh, element), name=name)
        function.x.array.reshape(-1, *values.shape[2:])[self.cell_dofs(space)] = values
        function.x.scatter_forward()
        return function

    def drop_background(self) -> None:
        """Take the inner facets out of the parts that only stand for "no tag". Collective.

        Programs give all such facets one number: 0, or another that most inner facets then have.
        """
        if not self.comm.allreduce(len(self.inner)):
            return
        labels = self.inner[:, 2]
        size = self.comm.allreduce(int(labels.max(initial=0)), MPI.MAX) + 1
        counts = self.comm.allreduce(np.bincount(labels, minlength=size))
        outer = self.comm.allreduce(len(self.boundary))
        all_inner = (self.num_cells * (self.dim + 1) - outer) // 2
        is_background = counts > max(all_inner / 2, _FEW_FACETS)
        is_unmarked = np.isin(labels, self.boundary_names.get("0", ()))
        self.inner = self.inner[~(is_background[labels] | is_unmarked)]

    def hierarchy(self) -> list[Domain]:
        """The kept coarser domains and this one, coarsest first."""
        return [*self.coarser.hierarchy(), self] if self.coarser else [self]

    def origin(self) -> tuple[Domain, NDArray[np.int64]]:
        """The unrefined domain, and for each cell the global number of its cell there.

        Only that domain's vertices lie on a curved wall. Collective.
        """
        if self.coarser is None or self.parents is None:
            return self.kept_origin or (self, self.first_cell + np.arange(self.num_owned_cells))
        first, holders = self.coarser.origin()
        return first, fetch(self.comm, holders, self.parents)

    def forget_coarser(self) -> None:
        """Free the coarser domains, except that `origin` keeps the first. Collective."""
        if self.coarser:
            self.kept_origin = self.origin()
        self.coarser = self.parents = None

    def cells_in(self, selection: Selection | None) -> NDArray[np.int32]:
        """Find the cells of some regions.

        Args:
            selection: A name or number, or several of them. None stands for the whole mesh.

        Returns:
            The local numbers of those that this rank owns.

        Raises:
            MeshError: For a name that the mesh lacks. The message lists those that it has.
        """
        if selection is None:
            return np.arange(self.num_owned_cells, dtype=np.int32)
        labels = _labels_of(self.region_names, selection, "region")
        return np.flatnonzero(np.isin(self.regions, labels)).astype(np.int32)

    def facets_in(self, selection: Selection | None) -> NDArray[np.int32]:
        """Find the facets of some boundary parts.

        Args:
            selection: A name or number, or several of them, with any facets that they have inside
                the mesh. None stands for the whole boundary, and nothing inside.

        Returns:
            Rows of an owned cell and its local facet. To integrate over them, use
            `ufl.ds(1, domain.mesh, subdomain_data=[(1, rows.ravel())])`.

        Raises:
            MeshError: For a name that the mesh lacks. The message lists those that it has.
        """
        rows = self.boundary
        if selection is not None:
            rows = np.vstack([self.boundary, self.inner])[self.is_in_part(selection)]
        return self._local_facets(rows)

    @property
    def part_facets(self) -> NDArray[np.int32]:
        """The (cell, local facet) pairs that a part may hold: `boundary`'s, and then `inner`'s."""
        return self._local_facets(np.vstack([self.boundary, self.inner]))

    def is_in_part(self, selection: Selection) -> NDArray[np.bool_]:
        """For each of `part_facets`, whether it lies in the named parts."""
        labels = np.concatenate([self.boundary[:, 2], self.inner[:, 2]])
        return np.isin(labels, _labels_of(self.boundary_names, selection, "boundary"))

    def _local_facets(self, rows: NDArray) -> NDArray[np.int32]:
        return np.column_stack([rows[:, 0], opposite(self.dim, rows[:, 1])])

    def with_part(self, name: str, is_inside: NDArray) -> Domain:
        """A copy on the same mesh, in which these rows of `boundary` have a name. Collective."""
        boundary, names = self.boundary.copy(), self.boundary_names
        used = [int(boundary[:, 2].max(initial=0)), *(max(n, default=0) for n in names.values())]
        shift = 1 + self.comm.allreduce(max(used), MPI.MAX)
        split = np.unique(np.concatenate(self.comm.allgather(np.unique(boundary[is_inside, 2]))))
        boundary[is_inside, 2] = shift + np.searchsorted(split, boundary[is_inside, 2])
        new = {int(label): shift + number for number, label in enumerate(split)}
        names = {key: (*old, *(new[n] for n in old if n in new)) for key, old in names.items()}
        return replace(self, boundary=boundary, boundary_names=names | {name: (*new.values(),)})

    def facet_corners(self, facets: NDArray) -> NDArray:
        """For (cell, local facet) pairs, which of the cell's corners are the facet's, ascending."""
        corners = np.arange(self.dim)
        return corners + (corners >= opposite(self.dim, facets[:, 1:]))


def opposite(dim: int, index: NDArray) -> NDArray:
    """The local facet opposite a corner, or the reverse. Their numbers differ only in 1D."""
    return 1 - index if dim == 1 else index


def _labels_of(names: Names, selection: Selection, kind: str) -> list[int]:
    """The labels behind one or several names or numbers."""
    is_one = isinstance(selection, str) or not isinstance(selection, Iterable)
    listed: Any = [selection] if is_one else selection
    return [label for name in listed for label in names[_spelled(str(name), names, kind)]]


def _spelled(name: str, names: Collection[str], kind: str) -> str:
    """The name as the mesh spells it, whatever its letter case."""
    spellings = [other for other in names if other.casefold() == name.casefold()]
    name = spellings[0] if len(spellings) == 1 else name
    if name not in names:
        nearest = difflib.get_close_matches(name.lower(), names, n=1)
        hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
        known = ", ".join(sorted(names, key=str.isdigit)[:20]) or "none"
        raise MeshError(f"the mesh has no {kind} '{name}' (it has: {known}).{hint}")
    return name


def _require_flat_simplices(mesh: dmesh.Mesh) -> None:
    if not isinstance(mesh, dmesh.Mesh):
        raise MeshError(
            f"expected a DOLFINx mesh or a Domain, got {type(mesh).__name__}. Use meshes.read for "
            "a file, or meshes.Domain.from_mesh for a mesh with tags"
        )
    dim = mesh.topology.dim
    if mesh.geometry.dofmaps[0].shape[1] != dim + 1:
        raise MeshError("the mesh must consist of straight intervals, triangles or tetrahedra")
    if mesh.geometry.dim != dim:
        raise MeshError(f"the mesh has {dim}D cells in {mesh.geometry.dim}D space; they must agree")


def _lasting(comm: MPI.Comm) -> MPI.Intracomm:
    for standard in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if comm.Compare(standard) in (MPI.IDENT, MPI.CONGRUENT):
            return standard
    return MPI.Intracomm(comm.Dup())


def cell_facets(mesh: dmesh.Mesh) -> NDArray[np.int32]:
    """The facet numbers of each owned cell. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    sides = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return sides[: topology.index_map(dim).size_local]


def _opposite_facets(mesh: dmesh.Mesh) -> NDArray[np.int32]:
    """For each owned cell and corner, the number of the opposite facet. Collective."""
    facets = cell_facets(mesh)
    return facets[:, ::-1] if mesh.topology.dim == 1 else facets


def facet_rows(mesh: dmesh.Mesh, comm: MPI.Intracomm, labels: NDArray) -> tuple[NDArray, NDArray]:
    """`Domain.boundary` and `Domain.inner`, from a label per owned cell and corner. Collective."""
    sides = _opposite_facets(mesh)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    is_outer = multiplicity(index_map, sides)[sides] == 1
    inner = labelled_rows(~is_outer & (labels > 0), labels)
    if comm.allreduce(len(inner)):
        # The cell that came first in the input lists a facet, whatever the number of ranks.
        facets = sides[inner[:, 0], inner[:, 1]]
        order = mesh.topology.original_cell_index[inner[:, 0]]
        inner = inner[order == combined(comm, index_map, facets, order, np.minimum, np.inf)[facets]]
    return labelled_rows(is_outer, labels), inner


def labelled_rows(is_listed: NDArray, labels: NDArray) -> NDArray[np.int32]:
    """Rows (cell, corner, label), from two arrays (cell, corner)."""
    cells, corners = np.nonzero(is_listed)
    return np.column_stack([cells, corners, labels[cells, corners]]).astype(np.int32)


def _labels(
    mesh: dmesh.Mesh, comm: MPI.Intracomm, dim: int, tags: dmesh.MeshTags | None
) -> tuple[NDArray[np.int32], Names]:
    """The tags of all local entities as labels from 1 on, with 0 for none, and their names."""
    index_map = mesh.topology.index_map(dim)
    if tags is None:
        return np.zeros(index_map.size_local + index_map.num_ghosts, np.int32), {}
    numbers = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
    own = 1 + np.searchsorted(numbers, tags.values)
    # Of the ranks that share a facet, only one may have its tag.
    labels = combined(comm, index_map, tags.indices, own, np.maximum, 0).astype(np.int32)
    return labels, {str(number): (i + 1,) for i, number in enumerate(numbers)}
