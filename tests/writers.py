"""One irregular mesh with names, in every listed format: by its own library where we can."""

import gzip
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import h5py
import meshio
import numpy as np
from dolfinx import io
from dolfinx import mesh as dmesh
from mpi4py import MPI
from scipy.io import netcdf_file, savemat
from support import ROOT, irregular

from meshes.distribution import MeshArrays, distribute
from meshes.formats.content import lone_facets

REGIONS, PARTS = {1: "skin", 2: "liver"}, {3: "inlet", 4: "wall"}


@dataclass
class Sample:
    """The unit box. `liver` is x > 0.6 by midpoints, `inlet` is x = 0, and `wall` is y = 0 or 1."""

    points: np.ndarray
    cells: np.ndarray
    regions: np.ndarray
    facets: np.ndarray
    parts: np.ndarray

    @classmethod
    def of(cls, dim):
        domain = irregular(dim, 7 if dim == 2 else 3, MPI.COMM_SELF)
        order = np.lexsort(domain.points.T)
        points, cells = domain.points[order], np.sort(np.argsort(order)[domain.cell_nodes])
        cells = cells[np.lexsort(cells.T)]
        facets = lone_facets(cells)
        x, y = points[facets].mean(axis=1).T[:2]
        parts = np.select([x == 0, (y == 0) | (y == 1)], [3, 4])
        regions = 1 + (points[cells].mean(axis=1)[:, 0] > 0.6)
        return cls(points, cells, regions, facets[parts > 0], parts[parts > 0])

    @property
    def dim(self):
        return self.points.shape[1]

    @property
    def xyz(self):
        return np.pad(self.points, ((0, 0), (0, 3 - self.dim)))

    def size(self, region):
        corners = self.points[self.cells[self.regions == region]]
        return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / (2, 6)[self.dim - 2]

    def sides(self, part, faces):
        """Pairs of a cell and one of its `faces`, counted from 1."""
        wanted = set(map(tuple, self.facets[self.parts == part]))
        cells = enumerate(self.cells, 1)
        return [
            (c, f)
            for c, cell in cells
            for f, face in enumerate(faces, 1)
            if tuple(np.sort(cell[face])) in wanted
        ]


def rows(*columns, joiner=" "):
    table = np.column_stack([np.asarray(column, object) for column in columns])
    return "".join(joiner.join(map(str, row)) + "\n" for row in table)


def count(array):
    return np.arange(1, len(array) + 1)


def with_gmsh(sample, path, **options):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for dim, names, cells, tags in (
        (sample.dim, REGIONS, sample.cells, sample.regions),
        (sample.dim - 1, PARTS, sample.facets, sample.parts),
    ):
        for tag, name in names.items():
            gmsh.model.addDiscreteEntity(dim, tag)
            if tag == 1:
                gmsh.model.mesh.addNodes(dim, tag, count(sample.points), sample.xyz.ravel())
            gmsh.model.mesh.addElementsByType(
                tag, (1, 2, 4)[dim - 1], [], cells[tags == tag].ravel() + 1
            )
            gmsh.model.addPhysicalGroup(dim, [tag], tag, name)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    gmsh.finalize()


def with_vtk(sample, path, binary=True):
    import pyvista

    kinds = (3, 5, 10)[sample.dim - 2 :]
    grid = pyvista.UnstructuredGrid({kinds[0]: sample.facets, kinds[1]: sample.cells}, sample.xyz)
    grid.cell_data["vtkOriginalCellIds"] = np.arange(grid.n_cells)
    grid.cell_data["zone"] = np.append(sample.parts, sample.regions)
    grid.point_data["T"] = 1 + sample.points[:, 0]
    if path.suffix == ".vtm":
        halves = np.array_split(np.arange(grid.n_cells), 2)
        grid = pyvista.MultiBlock([grid.extract_cells(half) for half in halves])
    grid.save(path, binary=binary)


def with_dolfinx(sample, path):
    arrays = MeshArrays.unlabelled(sample.points, sample.cells)
    mesh, dim = distribute(MPI.COMM_SELF, arrays).mesh, sample.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    cells, facets = (
        np.arange(mesh.topology.index_map(d).size_local, dtype=np.int32) for d in (dim, dim - 1)
    )
    x, y, _ = dmesh.compute_midpoints(mesh, dim - 1, facets).T
    parts = np.select([x < 1e-9, np.abs(y - 0.5) > 0.5 - 1e-9], [3, 4])
    regions = sample.regions[mesh.topology.original_cell_index]
    with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(mesh)
        for d, entities, values in (
            (dim, cells, regions),
            (dim - 1, facets[parts > 0], parts[parts > 0]),
        ):
            tags = dmesh.meshtags(mesh, d, entities, values.astype(np.int32))
            tags.name = f"tags{d}"
            file.write_meshtags(tags, mesh.geometry)


def with_meshio(sample, path):
    shapes = ("line", "triangle", "tetra")[sample.dim - 2 :]
    blocks = [(shapes[0], sample.facets), (shapes[1], sample.cells)]
    meshio.write(
        path, meshio.Mesh(sample.points, blocks, cell_data={"tags": [sample.parts, sample.regions]})
    )


def abaqus_parts(sample, path):
    """As Abaqus/CAE writes it. The part is drawn elsewhere, and its instance turns it back."""
    faces = (
        [[0, 1], [1, 2], [2, 0]]
        if sample.dim == 2
        else [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
    )
    drawn = sample.xyz[:, [1, 0, 2]] * [1, -1, 1] - [5, 0, 0]
    half, kind = len(drawn) // 2, "DC2D3" if sample.dim == 2 else "DC3D4"
    text = "*Heading\n** a comment\n*Part, name=Body\n"
    text += "".join(
        "*Node\n" + rows(count(drawn)[part], drawn[part], joiner=", ")
        for part in (slice(half), slice(half, None))
    )
    text += f"*Element,\n type={kind}\n" + rows(count(sample.cells), sample.cells + 1, joiner=", ")
    for tag, name in REGIONS.items():
        members = np.flatnonzero(sample.regions == tag) + 1
        text += (
            f"*Elset, elset={name}, generate\n{members[0]}, {members[0]}, 1\n"
            f"*Elset, elset={name.upper()}\n" + rows(members[1:])
        )
    text += "*End Part\n*Assembly, name=A\n*Instance, name=Body-1, part=Body\n"
    text += "5, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*End Instance\n"
    text += "*Nset, nset=inlet, instance=Body-1\n" + rows(
        np.unique(sample.facets[sample.parts == 3]) + 1
    )
    sides = np.array(sample.sides(4, faces))
    for face in np.unique(sides[:, 1]):
        text += f"*Elset, elset=_wall_S{face}, internal, instance=Body-1\n" + rows(
            sides[sides[:, 1] == face, 0]
        )
    text += "*Surface, type=ELEMENT, name=wall\n" + "".join(
        f"_wall_S{f}, S{f}\n" for f in np.unique(sides[:, 1])
    )
    path.write_text(text + "*End Assembly\n")


def exodus(sample, path):
    order = np.argsort(sample.regions, kind="stable")
    sample = Sample(
        sample.points, sample.cells[order], sample.regions[order], sample.facets, sample.parts
    )
    faces = (
        [[0, 1], [1, 2], [2, 0]]
        if sample.dim == 2
        else [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]
    )
    arrays = {f"coord{axis}": values for axis, values in zip("xyz", sample.points.T, strict=False)}
    for kind, names in (("eb", REGIONS), ("ss", PARTS)):
        arrays[f"{kind}_prop1"] = np.array(list(names), np.int32)
        arrays[f"{kind}_names"] = np.array(list(names.values()), "S33").view("S1").reshape(2, 33)
    for number in (1, 2):
        arrays[f"connect{number}"] = (sample.cells[sample.regions == number] + 1).astype(np.int32)
        arrays[f"elem_ss{number}"], arrays[f"side_ss{number}"] = np.array(
            sample.sides(number + 2, faces), np.int32
        ).T
    kind = b"TRI3" if sample.dim == 2 else b"TETRA"
    if path.suffix == ".e":
        with h5py.File(path, "w") as file:
            for name, values in arrays.items():
                file.create_dataset(name, data=values, fletcher32=True).attrs["elem_type"] = (
                    np.bytes_(kind)
                )
        return
    with netcdf_file(path, "w", version=2) as file:
        for name, values in arrays.items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            list(map(file.createDimension, axes, values.shape))
            variable = file.createVariable(
                name, "c" if values.dtype.kind == "S" else values.dtype, axes
            )
            variable[:], variable.elem_type = values, kind


def dolfin_xml(sample, path):
    def save(name, body):
        text = f'<?xml version="1.0"?>\n<dolfin>{body}</dolfin>\n'.encode()
        path.with_name(name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)

    def listed(tag, keys, table):
        entries = (" ".join(f'{k}="{v}"' for k, v in zip(keys, row, strict=False)) for row in table)
        return f' size="{len(table)}">' + "".join(
            f'<{tag} index="{n}" {e}/>\n' for n, e in enumerate(entries)
        )

    shape, dim = ("triangle", "tetrahedron")[sample.dim - 2], sample.dim
    cells = listed(shape, ["v0", "v1", "v2", "v3"], sample.cells)
    save(
        path.name,
        f'<mesh celltype="{shape}" dim="{dim}">'
        f"<vertices{listed('vertex', 'xyz', sample.points)}</vertices><cells{cells}</cells></mesh>",
    )
    facets = dict.fromkeys(f for cell in sample.cells for f in list(combinations(cell, dim))[::-1])
    marks = dict(zip(map(tuple, sample.facets), sample.parts, strict=True))
    # The gzipped file numbers its facets as old versions did.
    parts = [
        [marks.get(facet, 0)] for facet in (facets if path.suffix == ".gz" else sorted(facets))
    ]
    for kind, d, values in (("physical", dim, sample.regions[:, None]), ("facet", dim - 1, parts)):
        entities = listed("entity", ["value"], values)
        body = f'<mesh_function type="uint" dim="{d}"{entities}</mesh_function>'
        save(path.name.replace(".xml", f"_{kind}_region.xml"), body)


def triangle(sample, path):
    n, dim = len(sample.points), sample.dim
    path.with_suffix(".node").write_text(
        f"{n} {dim} 0 0\n" + rows(count(sample.points), sample.points) + "# end\n"
    )
    path.write_text(
        f"{len(sample.cells)} {dim + 1} 1\n"
        + rows(count(sample.cells), sample.cells + 1, sample.regions)
    )
    marked = f"{len(sample.facets)} 1\n" + rows(
        count(sample.facets), sample.facets + 1, sample.parts
    )
    path.with_suffix(".edge" if dim == 2 else ".face").write_text(marked)


def node_regions(sample):
    return 1 + (sample.points[:, 0] > 0.6)


def nirfast(sample, path):
    flags = (np.abs(sample.points - 0.5).max(axis=1) == 0.5).astype(int)
    path.write_text(rows(flags, sample.xyz, joiner="\t"))
    path.with_suffix(".elem").write_text(rows(sample.cells + 1, joiner="\t"))
    path.with_suffix(".region").write_text(rows(node_regions(sample)))
    path.with_suffix(".param").write_text("stnd\n" + f"0.02 {1 / 3.06} 1.37\n" * len(flags))


def toast(sample, path):
    nodes = "".join(
        f"N[{' '.join(map(str, x))}]R{r}\n"
        for x, r in zip(sample.points, node_regions(sample), strict=True)
    )
    cells = rows(["oc"[sample.dim - 2]] * len(sample.cells), sample.cells + 1)
    optics = "Param1 MUA\nParam2 KAPPA\nParam3 N\nData\n" + f"0.02 {1 / 3.06} 1.37\n" * len(
        sample.points
    )
    path.write_text(
        f"MeshData 5.0\n\nNodeList {len(sample.points)} 1\n{nodes}\n"
        f"ElementList {len(sample.cells)}\n"
        f"{cells}\n[ParameterList]\nSize {len(sample.points)}\n{optics}Surface Circle\n[0 0] 25\n"
    )


def mmc(sample, path):
    path.with_name("node_a.dat").write_text(
        f"1 {len(sample.points)}\n" + rows(count(sample.points), sample.points)
    )
    path.write_text(
        f"1 {len(sample.cells)}\n" + rows(count(sample.cells), sample.cells + 1, sample.regions)
    )
    path.with_name("prop_a.dat").write_text("1 2\n1 0.02 10 0.9 1.37\n2 0.02 5 0.8 1.37\n")


def matlab(sample, path):
    cells, faces = (
        np.column_stack([sample.cells + 1, sample.regions]),
        np.column_stack([sample.facets + 1, sample.parts]),
    )
    optics = [[0, 0, 1, 1], [0.02, 10, 0.9, 1.37], [0.02, 5, 0.8, 1.37]]
    savemat(
        path,
        {"cfg": {"node": sample.points, "elem": 1.0 * cells, "face": faces, "prop": optics}},
        do_compression=True,
    )


def netgen(sample, path):
    """The stored files are from `with_netgen`, since Netgen is too large to install for a test."""
    path.write_bytes((ROOT / f"tests/fixtures/netgen-{sample.dim}d.vol.gz").read_bytes())


def with_netgen(sample, path):
    from netgen import meshing

    mesh, dim = meshing.Mesh(dim=sample.dim), sample.dim
    mesh.AddPoints(np.ascontiguousarray(sample.xyz))
    for d, names, cells, tags in (
        (dim, REGIONS, sample.cells, sample.regions),
        (dim - 1, PARTS, sample.facets, sample.parts),
    ):
        for tag, name in names.items():
            for some in np.array_split(cells[tags == tag], 2):  # so that each name is used twice
                mesh.AddElements(d, mesh.AddRegion(name, d), some.astype(np.int32), base=0)
    mesh.Save(str(path))


#: By file name: its writer, and what it keeps of regions and parts: names, numbers, or nothing.
FORMATS = {
    "2-text.msh": (partial(with_gmsh, MshFileVersion=2.2), str, str),
    "2-binary.msh": (partial(with_gmsh, MshFileVersion=2.2, Binary=1), str, str),
    "4-text.msh": (with_gmsh, str, str),
    "4-binary.msh": (partial(with_gmsh, Binary=1), str, str),
    "gmsh.unv": (with_gmsh, str, str),
    "gmsh.med": (with_gmsh, str, str),
    "gmsh.inp": (with_gmsh, str, str),
    "gmsh.mesh": (with_gmsh, int, int),
    "cae.inp": (abaqus_parts, str, str),
    "text.vtk": (partial(with_vtk, binary=False), int, int),
    "binary.vtk": (with_vtk, int, int),
    "binary.vtu": (with_vtk, int, int),
    "pieces.vtm": (with_vtk, int, int),
    "dolfinx.xdmf": (with_dolfinx, int, int),
    "mixed.xdmf": (with_meshio, int, int),
    "classic.exo": (exodus, str, str),
    "hdf5.e": (exodus, str, str),
    "dolfin.xml": (dolfin_xml, int, int),
    "dolfin.xml.gz": (dolfin_xml, int, int),
    "netgen.vol.gz": (netgen, str, str),
    "triangle.ele": (triangle, int, int),
    "nirfast.node": (nirfast, None, None),
    "toast.msh": (toast, None, None),
    "elem_a.dat": (mmc, int, None),
    "iso2mesh.mat": (matlab, int, int),
}
