"""A simplex mesh together with its named regions and boundary parts."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.facets import INTERIOR, decoded, facet_rows, opposite, opposite_facets
from meshes.families import Families
from meshes.names import Names, Selection, labels_of, spelled
from meshes.parallel import combined, fetch, global_numbers
from meshes.partition import partitioned_mesh

#: In a tiny mesh, so many facets may be most of the inner ones, and still be meant as a part.
_FEW_FACETS = 4
#: A printed domain lists at most this many names of each kind.
_MOST_PRINTED = 12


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
        dim = mesh.topology.dim
        comm = _lasting(mesh.comm)
        sides = opposite_facets(mesh)
        regions, region_names = _tags_as_labels(mesh, comm, dim, cell_tags)
        parts, boundary_names = _tags_as_labels(mesh, comm, dim - 1, facet_tags)
        boundary, inner = facet_rows(mesh, comm, parts[sides])
        owned_regions = regions[: len(sides)]
        domain = cls(mesh, comm, owned_regions, boundary, region_names, boundary_names, inner=inner)
        domain = without_background(domain)
        if mesh.geometry.x.dtype != np.float64:
            return _in_double_precision(domain)
        return domain

    def __repr__(self) -> str:
        parts = [f"{self.num_cells} {self.cell_word}"]
        for title, names in (
            ("regions", self.region_names),
            ("boundary parts", self.boundary_names),
            ("arrays", self.arrays),
        ):
            if names:
                parts.append(f"{title} {_abridged(names)}")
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

    @cached_property
    def cell_nodes(self) -> NDArray[np.int32]:
        """The rows of `points` that are each owned cell's corners."""
        # DOLFINx copies them all whenever it is asked.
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
        values = self.arrays[spelled(name, self.arrays, "array")]
        dim = self.dim
        components = values.shape[2]
        if components == 1:
            values = values[..., 0]
        elif components == 3:
            values = values[..., :dim]
        elif components in (9, dim * dim):
            size = math.isqrt(components)
            matrices = values.reshape(*values.shape[:2], size, size)
            values = matrices[..., :dim, :dim]
        return self.function(values, name)

    def function(self, values: NDArray, name: str = "f") -> fem.Function:
        """The discontinuous function with these values (owned cell, corner or 1, *shape)."""
        degree = 1 if values.shape[1] > 1 else 0
        shape = values.shape[2:]
        space = fem.functionspace(self.mesh, ("DG", degree, shape or None))
        function = fem.Function(space, name=name)
        function.x.array.reshape(-1, *shape)[self.cell_dofs(space)] = values
        function.x.scatter_forward()
        return function

    def hierarchy(self) -> list[Domain]:
        """The kept coarser domains and this one, coarsest first."""
        return [*self.coarser.hierarchy(), self] if self.coarser else [self]

    def origin(self) -> tuple[Domain, NDArray[np.int64]]:
        """The unrefined domain, and for each cell the global number of its cell there.

        Only that domain's vertices lie on a curved wall. Collective.
        """
        if self.coarser is not None and self.parents is not None:
            unrefined, holders = self.coarser.origin()
            return unrefined, fetch(self.comm, holders, self.parents)
        if self.kept_origin is not None:
            return self.kept_origin
        return self, self.first_cell + np.arange(self.num_owned_cells)

    def forget_coarser(self) -> None:
        """Free the coarser domains, except that `origin` keeps the first. Collective."""
        if self.coarser:
            self.kept_origin = self.origin()
        self.coarser = None
        self.parents = None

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
        labels = labels_of(self.region_names, selection, "region")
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
        return np.isin(labels, labels_of(self.boundary_names, selection, "boundary"))

    def _local_facets(self, rows: NDArray) -> NDArray[np.int32]:
        return np.column_stack([rows[:, 0], opposite(self.dim, rows[:, 1])])

    def with_part(self, name: str, is_inside: NDArray) -> Domain:
        """A copy on the same mesh, in which these rows of `boundary` have a name. Collective."""
        boundary = self.boundary.copy()
        named_labels = [label for labels in self.boundary_names.values() for label in labels]
        highest = max([int(boundary[:, 2].max(initial=0)), *named_labels])
        first_free = 1 + self.comm.allreduce(highest, MPI.MAX)

        # Each label that occurs in the new part gets a twin there, which keeps all its names.
        inside = boundary[is_inside, 2]
        split_labels = _distinct(self.comm, inside)
        boundary[is_inside, 2] = first_free + np.searchsorted(split_labels, inside)
        twin_of = {int(label): twin for twin, label in enumerate(split_labels, first_free)}
        names = {}
        for other_name, labels in self.boundary_names.items():
            twins = [twin_of[label] for label in labels if label in twin_of]
            names[other_name] = (*labels, *twins)
        names[name] = tuple(twin_of.values())
        return replace(self, boundary=boundary, boundary_names=names)

    def facet_corners(self, facets: NDArray) -> NDArray:
        """For (cell, local facet) pairs, which of the cell's corners are the facet's, ascending."""
        corners = np.arange(self.dim)
        return corners + (corners >= opposite(self.dim, facets[:, 1:]))


def side_labels(domain: Domain) -> NDArray[np.int32]:
    """The code of each side (owned cell, opposite corner): see `meshes.facets`."""
    codes = np.full(domain.cell_nodes.shape, INTERIOR, np.int32)
    cells, corners, labels = domain.boundary.T
    codes[cells, corners] = labels
    cells, corners, labels = domain.inner.T
    codes[cells, corners] -= labels
    return codes


def points_and_cells(domain: Domain) -> tuple[NDArray, NDArray[np.int64]]:
    """The coordinates of the owned vertices, and the owned cells as global vertex numbers."""
    index_map = domain.mesh.geometry.index_map()
    return domain.points[: index_map.size_local], global_numbers(index_map)[domain.cell_nodes]


def without_background(domain: Domain) -> Domain:
    """The domain without those inner facets whose label only stands for "no tag". Collective.

    Programs give all such facets one number: 0, or another that most inner facets then have.
    """
    comm = domain.comm
    if not comm.allreduce(len(domain.inner)):
        return domain
    labels = domain.inner[:, 2]
    highest = comm.allreduce(int(labels.max(initial=0)), MPI.MAX)
    counts = comm.allreduce(np.bincount(labels, minlength=highest + 1))
    num_sides = domain.num_cells * (domain.dim + 1)
    num_inner_facets = (num_sides - comm.allreduce(len(domain.boundary))) // 2
    is_majority = counts > max(num_inner_facets / 2, _FEW_FACETS)
    is_zero = np.isin(labels, domain.boundary_names.get("0", ()))
    return replace(domain, inner=domain.inner[~(is_majority[labels] | is_zero)])


def _in_double_precision(domain: Domain) -> Domain:
    """A copy with the same labels, on a mesh that is partitioned anew. Collective."""
    comm = domain.comm
    points, cells = points_and_cells(domain)
    mesh = partitioned_mesh(comm, points.astype(np.float64), cells)
    origins = mesh.topology.original_cell_index
    codes = fetch(comm, side_labels(domain), origins)
    boundary, inner = facet_rows(mesh, comm, decoded(codes))
    regions = fetch(comm, domain.regions, origins)
    return replace(domain, mesh=mesh, regions=regions, boundary=boundary, inner=inner)


def _tags_as_labels(
    mesh: dmesh.Mesh, comm: MPI.Intracomm, dim: int, tags: dmesh.MeshTags | None
) -> tuple[NDArray[np.int32], Names]:
    """The tags of all local entities as labels from 1 on, with 0 for none, and their names."""
    index_map = mesh.topology.index_map(dim)
    if tags is None:
        return np.zeros(index_map.size_local + index_map.num_ghosts, np.int32), {}
    numbers = _distinct(comm, tags.values)
    local_labels = 1 + np.searchsorted(numbers, tags.values)
    # Of the ranks that share a facet, only one may have its tag.
    labels = combined(comm, index_map, tags.indices, local_labels, np.maximum, 0).astype(np.int32)
    names = {str(number): (label,) for label, number in enumerate(numbers, 1)}
    return labels, names


def _distinct(comm: MPI.Intracomm, values: NDArray) -> NDArray:
    """The values that occur on any rank, ascending. Collective."""
    return np.unique(np.concatenate(comm.allgather(np.unique(values))))


def _abridged(names: Collection[str]) -> str:
    """The first few names. Numbers are listed only if there are no words."""
    words = [name for name in names if not name.isdigit()]
    listed = words or list(names)
    if len(listed) > _MOST_PRINTED:
        listed = [*listed[:_MOST_PRINTED], "..."]
    return ", ".join(listed)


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
    """A communicator of the same ranks, which is not freed with the mesh."""
    for standard in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if comm.Compare(standard) in (MPI.IDENT, MPI.CONGRUENT):
            return standard
    return MPI.Intracomm(comm.Dup())
