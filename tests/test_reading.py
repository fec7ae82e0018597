import re

import gmsh
import meshio
import numpy as np
import pytest
import ufl
from support import ROOT, WORLD, norm, solve_text
from writers import Sample, with_gmsh, with_vtk

import meshes
from meshes import storage
from meshes.geometry import facet_points, midpoints, volumes
from meshes.parallel import on_root
from paper_problems import Tracking
from paper_problems.output.mesh_info import describe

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


def test_an_untested_format_works_with_a_warning(folder, caplog):
    assert size(read_cells(folder / "a.off", SQUARE, [("triangle", FAN)])) == pytest.approx(1)
    assert ("untested" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_groups_with_a_minus_sign_or_a_shared_name(folder, version):
    def write():
        with_gmsh(Sample.of(2), folder / "a.msh", MshFileVersion=version)
        text = (folder / "a.msh").read_text().replace('"liver"', '"wall"')
        text, count = re.subn(r"(?m)^(4 0 0 0 1 1 0 1) 4 ", r"\1 -4 ", text)
        assert count == (version > 4)
        (folder / "a.msh").write_text(text)

    on_root(WORLD, write)
    domain = meshes.read(folder / "a.msh")
    assert size(domain, "wall") == pytest.approx(Sample.of(2).size(2))
    assert WORLD.allreduce(len(domain.facets_in("wall"))) == 14


def test_one_of_several_tag_arrays_is_taken(folder, caplog):
    tags = {"owner": [np.array([3, 4, 4, 4])], "material": [np.array([3, 3, 4, 4])]}
    domain = read_cells(folder / "a.xdmf", SQUARE, [("triangle", FAN)], cell_data=tags)
    assert size(domain, 3) == pytest.approx(0.45)
    assert ("not 'owner'" in caplog.text) == (WORLD.rank == 0)
    assert size(meshes.read(folder / "a.xdmf", regions="owner"), 3) == pytest.approx(0.15)
    with pytest.raises(meshes.MeshError, match="no array 'ower'.*material, owner"):
        meshes.read(folder / "a.xdmf", regions="ower")


def test_facets_from_a_second_file_with_its_own_numbers(folder):
    read_cells(folder / "a.xdmf", SQUARE, [("triangle", FAN)])
    facets = meshio.Mesh(SQUARE[[2, 1]], [("line", [[0, 1]])], cell_data={"f": [[7]]})
    on_root(WORLD, lambda: meshio.write(folder / "b.xdmf", facets))
    domain = meshes.read(folder / "a.xdmf", facets=folder / "b.xdmf")
    assert WORLD.allreduce(facet_points(domain, domain.facets_in(7))[..., 0].sum()) == 2


def test_the_instances_of_an_abaqus_part_are_all_placed(folder):
    text = "*PART, NAME=p\n*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT, TYPE=CPS3, ELSET=a\n1,1,2,3\n"
    text += "*ELSET, ELSET=b\na\n*END PART\n*ASSEMBLY\n"
    text += "".join(f"*INSTANCE, NAME=i{n}, PART=p\n{2 * n},0,0\n*END INSTANCE\n" for n in range(3))
    on_root(
        WORLD,
        lambda: (folder / "a.inp").write_text(text + "*ELSET, ELSET=c\ni0.b, i2.1\n*END ASSEMBLY"),
    )
    domain = meshes.read(folder / "a.inp")
    assert [size(domain, name) for name in ("b", "c", "i1.a", "i2")] == pytest.approx(
        [1.5, 1, 0.5, 0.5]
    )


def test_a_flat_tetrahedron_among_many_does_no_harm(folder, caplog):
    sample = Sample.of(3)
    on_side = sample.facets[sample.parts == 3]
    other = next(
        facet
        for facet in on_side
        if len({*facet} & {*on_side[0]}) == 2
        and np.ptp(sample.points[[*facet, *on_side[0]]], axis=0).max() < 0.6
    )
    cells = np.vstack([sample.cells, np.union1d(on_side[0], other)])
    domain = read_cells(folder / "a.vtu", sample.points, [("tetra", cells)])
    assert ("1 cells are flat" in caplog.text) == (WORLD.rank == 0)
    state = Tracking(domain, "1 + z", dirichlet="1 + z").solve().state
    assert norm(state - 1 - ufl.SpatialCoordinate(domain.mesh)[2], domain) < 1e-6


@pytest.mark.parametrize("rule", ["bisection", "red-green"])
def test_a_files_arrays_follow_refinement_and_storage(folder, rule):
    on_root(WORLD, lambda: with_vtk(Sample.of(3), folder / "a.vtu"))
    domain = meshes.read(folder / "a.vtu")
    for _ in range(2):
        domain = meshes.refine(domain, midpoints(domain)[:, 1] < 0.3, rule=rule)
    storage.save(domain, folder)
    domain = storage.load(folder)
    assert norm(domain.array("T") - 1 - ufl.SpatialCoordinate(domain.mesh)[0], domain) < 1e-12
    assert norm(domain.array("zone") - 1, domain) ** 2 == pytest.approx(Sample.of(3).size(2))


@pytest.mark.parametrize("problem", ["tracking", "control-constrained"])
def test_a_written_field_is_the_next_runs_target(folder, no_pictures, problem):
    data = 'target = "x", weight = 1e-3' if problem != "tracking" else 'target = "x"'
    first = solve_text(
        folder,
        f'problem = "{problem}"\nmesh = {{ shape = "square", cells = 6 }}\ndata = {{ {data} }}',
    )
    on_root(WORLD, lambda: (folder / "out").rename(folder / "first"))
    text = (
        'problem = "control-constrained"\nmesh = { file = "first/fields/state.pvd", refine = 1 }\n'
    )
    text += 'data = { target = 0, weight = 1, lower = { array = "state" }, '
    text += 'upper = { array = "state" } }'
    second = solve_text(folder, text)
    assert second["cells"] == 4 * first["cells"] and not second["warnings"]
    assert second["control"] == pytest.approx(first["state"], rel=1e-12, abs=1e-14)


def test_info_lists_names_measures_and_arrays(folder):
    on_root(WORLD, lambda: with_vtk(Sample.of(3), folder / "a.vtu"))
    text = describe(meshes.read(folder / "a.vtu"))
    assert (
        "162 tetrahedra, 64 vertices" in text and f"  2: volume {Sample.of(3).size(2):.6g}" in text
    )
    assert "  4: area 2\n" in text and "without a name: area 3" in text
    assert "T: on the nodes, from 1 to 2" in text and "times as long as high" in text


def test_a_tilted_plane(folder):
    turn = np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]
    assert size(read_cells(folder / "a.vtu", SQUARE @ turn, [("triangle", FAN)])) == pytest.approx(
        1
    )


@pytest.mark.parametrize(
    ("centre", "more", "message"),
    [
        ([0.5, 0, 0], [], "1 of 4 cells have zero volume"),
        ([1.4, 0.3, 0], [], "cells fold over their neighbours"),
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
