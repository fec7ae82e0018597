import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from support import ROOT, WORLD, solve_text

import meshes
from meshes.geometry import volumes
from meshes.parallel import on_root

PUBLIC = ROOT.parent / "shared" / "public-meshes"
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.4, 0.3, 0], [7, 7, 7.0]])
FAN = np.array([[0, 1, 4], [2, 1, 4], [2, 3, 4], [0, 3, 4]])  # in both orientations


def size(domain, region=None):
    return WORLD.allreduce(volumes(domain)[domain.cells_in(region)].sum())


def read_cells(path, points, cells, **more):
    on_root(WORLD, lambda: meshio.write(path, meshio.Mesh(points, cells, **more)))
    return meshes.read(path)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_gmsh_groups_survive_reading_and_refinement(folder, version, binary, caplog):
    """Two separate parts of second order, with gaps in the numbering, in overlapping groups."""

    def write():
        gmsh.initialize(readConfigFiles=False)
        gmsh.model.occ.addRectangle(0, 0, 2, 1, 1)
        gmsh.model.occ.addRectangle(2, 0, 2, 3, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1, 2], 5, "body")
        gmsh.model.addPhysicalGroup(2, [2], 8)
        gmsh.model.addPhysicalGroup(1, [1], 5, "floor")
        options = {
            "MshFileVersion": version,
            "Binary": binary,
            "ElementOrder": 2,
            "MeshSizeMin": 0.5,
        }
        for name, value in (options | {"SaveAll": version > 4}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 3 * tags + 10)
        gmsh.write(str(folder / "a.msh"))
        gmsh.finalize()

    on_root(WORLD, write)
    domain = meshes.refine(meshes.read(folder / "a.msh"))
    assert [size(domain), size(domain, "Body"), size(domain, 8)] == pytest.approx([4, 4, 3])
    cells, facets = domain.facets_in("floor").T
    ends = domain.points[domain.cell_nodes[cells[:, None], (facets[:, None] + [1, 2]) % 3]]
    assert WORLD.allreduce(np.abs(ends[:, 0] - ends[:, 1]).sum(axis=0)) == pytest.approx([1, 0])
    assert ("using their corners" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize("ending", ["vtk", "vtu", "xdmf", "mesh"])
def test_other_formats(folder, ending):
    tags = {"medit:ref" if ending == "mesh" else "material": [np.array([3, 3, 4, 4])]}
    domain = read_cells(folder / f"a.{ending}", SQUARE, [("triangle", FAN)], cell_data=tags)
    assert [domain.num_vertices, size(domain), size(domain, 3)] == pytest.approx([5, 1, 0.45])


def test_xdmf_with_the_tags_of_dolfinx(folder):
    mesh = dmesh.create_unit_cube(WORLD, 2, 2, 2)
    mesh.topology.create_connectivity(2, 3)
    with io.XDMFFile(WORLD, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, limit in ((3, 0.51), (2, 0.01)):
            found = dmesh.locate_entities(mesh, dim, lambda x, limit=limit: x[0] < limit)
            tags = dmesh.meshtags(mesh, dim, found, 7)
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)
    domain = meshes.read(folder / "a.xdmf")
    assert [size(domain), size(domain, 7)] == pytest.approx([1, 0.5])
    assert WORLD.allreduce(len(domain.facets_in(7))) == 8


def test_a_tilted_plane(folder):
    turn = np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]
    assert size(read_cells(folder / "a.vtu", SQUARE @ turn, [("triangle", FAN)])) == pytest.approx(
        1
    )


@pytest.mark.parametrize(
    ("centre", "more", "message"),
    [
        ([0.5, 0, 0], [], "1 of 4 cells have zero volume"),
        ([0.4, 0.3, 0.2], [], "curved surface.*5 of 5 nodes"),
        ([0.4, 0.3, 0], [("quad", [[0, 1, 2, 3]] * 2)], "2 quadrilateral cells"),
    ],
)
def test_unusable_meshes_are_named(folder, centre, more, message):
    with pytest.raises(meshes.MeshError, match=f"a.vtu: .*{message}"):
        read_cells(folder / "a.vtu", [*SQUARE[:4], centre], [("triangle", FAN), *more])


@pytest.mark.parametrize("length", [0, 3000])
def test_a_file_that_is_cut_off(folder, length):
    content = (ROOT / "examples/data/wall.msh").read_bytes()[:length]
    on_root(WORLD, lambda: (folder / "a.msh").write_bytes(content))
    with pytest.raises(meshes.MeshError, match="a.msh: cannot be read"):
        meshes.read(folder / "a.msh")


@pytest.mark.skipif(not PUBLIC.exists(), reason="other people's meshes are not in the project")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("annulus", (98, 0.203657136, 0.358070240)),
        ("box", (1105, 0.668069140, 0.652123390)),
        ("tagged_gmsh4", (80, 0.171268175, 0.150909843)),
        ("quadratic_tri", (119, 0.158021254, 0.488581475)),
    ],
)
def test_public_meshes(folder, no_pictures, name, expected):
    data = '{ target = "1 + x", regularization = "energy", weight = 0.01 }'
    found = solve_text(
        folder, f'problem = "tracking"\nmesh.file = "{PUBLIC / name}.msh"\ndata = {data}'
    )
    assert (found["cells"], found["objective"], found["state"]["integral"]) == pytest.approx(
        expected, rel=1e-7
    )
