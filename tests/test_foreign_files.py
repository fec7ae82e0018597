"""What other programs write in their own ways. All sizes are worked out by hand."""

import itertools
import math
import os
import signal
import struct
import time
from dataclasses import replace

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import savemat
from writers import Sample

import meshes
from meshes import child, formats, reading
from meshes.assembling import assemble
from meshes.formats.content import Block, Content, FormatError, numbered
from meshes.geometry import facet_points
from meshes.tags import with_parts, with_regions
from paper_problems.cases.datafiles import read_datafile

pytestmark = pytest.mark.serial


@pytest.fixture(autouse=True)
def no_memory_limit(monkeypatch):
    monkeypatch.setattr(formats, "limit_memory", lambda: None)


def content(path, text=None):
    """What the reader returns, without the time of a child's start."""
    if text is not None:
        path.write_text(text)
    return formats.parse(path, formats.identify(path).module)


def with_groups(found):
    """The content with the groups that its arrays of tags stand for."""
    dim = max(block.dim for block in found.blocks)
    cells = [block for block in found.blocks if block.dim == dim]
    facets = [block for block in found.blocks if block.dim == dim - 1]
    return replace(found, blocks=with_regions(found, cells, None) + with_parts(found, facets))


def measure(found, dim, name=None):
    """The length, area or volume of a group's simplices, or of all."""
    listed = [
        block.nodes[block.groups.get(name, []) if name else slice(None), : dim + 1]
        for block in found.blocks
        if block.dim == dim
    ]
    corners = found.points[np.unique(np.sort(np.concatenate(listed)), axis=0)]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / math.factorial(dim)


def exodus(path, kind, axes, side_sets):
    """The rectangle 3 × 1. The first triangle's edges are the bottom, the diagonal and the left."""
    with h5py.File(path, "w") as file:
        file["coord"] = np.array([[0, 3, 3, 0], [0, 0, 1, 1], [0, 0, 0, 0.0]])[:axes]
        file["connect1"] = [[1, 2, 4], [2, 3, 4]]
        file["connect1"].attrs["elem_type"] = np.bytes_(kind)
        file["ss_prop1"] = 1 + np.arange(len(side_sets))
        for number, pairs in enumerate(side_sets, 1):
            file[f"elem_ss{number}"], file[f"side_ss{number}"] = np.transpose(pairs)
    return content(path)


@pytest.mark.parametrize(
    ("kind", "axes", "side_sets", "length"),
    [
        ("TRI3", 3, [[(1, 3)]], 3),
        ("TRI3", 3, [[(1, 3)], [(2, 4)]], 3),
        ("TRI3", 3, [[(1, 3)], [(1, 2), (2, 2)]], 3),  # beside the faces of the whole plate
        ("TRISHELL3", 2, [[(1, 3)]], 3),
        ("TRI3", 2, [[(1, 3)]], 1),
        ("TRI3", 3, [[(1, 3)], [(1, 1), (2, 2)]], 1),  # counted as in a plane
    ],
)
def test_an_exodus_side_has_one_meaning_in_its_block(tmp_path, kind, axes, side_sets, length):
    assert measure(exodus(tmp_path / "a.e", kind, axes, side_sets), 1, "1") == pytest.approx(length)


#: The rectangle 4 × 1, in four triangles of area 1.
STRIP_NODES = "1, 0, 0\n2, 2, , \n3, 4, 0\n4, 0, 1\n5, 2, 1\n6, 4, 1\n"
STRIP_CELLS = "*Element, type=DC2D3, elset=all\n1, 1, 2, 4\n2, 2, 5, 4\n3, 2, 3, 5\n4, 3, 6, 5\n"
STRIP = f"*Node\n{STRIP_NODES}{STRIP_CELLS}"


def test_an_abaqus_assembly_has_its_own_names(tmp_path):
    found = content(
        tmp_path / "a.inp",
        f"*Part, name=P\n{STRIP}*Nset, nset=S, generate\n1, 6\n*Elset, elset=S\n1, 2, 3\n"
        "*End Part\n*Assembly\n*Instance, name=I, part=P\n*End Instance\n"
        "*Nset, nset=s, instance=I\n1, 4\n"
        "*Elset, elset=S, instance=I\n4\n*Elset, elset=outer\nS\n*Elset, elset=inner\nI.S\n"
        "*Elset, elset=P\nI.1, I.2\n*Nset, nset=corners, elset=S\n*End Assembly\n",
    )
    areas = [measure(found, 2, name) for name in ("S", "I.S", "outer", "inner", "P", "I", "all")]
    assert areas == pytest.approx([1, 3, 1, 3, 2, 4, 4])
    nodes = [found.node_groups[name].tolist() for name in ("S", "I.S", "corners")]
    assert nodes == [[0, 3], [0, 1, 2, 3, 4, 5], [2, 4, 5]]


def test_abaqus_surfaces_are_combined_and_free_ones_lie_on_the_boundary(tmp_path):
    text = STRIP + "*Surface, name=bottom\n1, S1\n3, S1\n*Surface, name=corner\n1, S1\n1, S3\n"
    text += "*Surface, name=free\nall,\n*Surface, name=middle\n2, S1\n"
    operations = ("union", "intersection", "difference")
    text += "".join(f"*Surface, name={o}, combine={o}\ncorner, bottom\n" for o in operations)
    found = content(tmp_path / "a.inp", text)
    lengths = [measure(found, 1, name) for name in (*operations, "free", "middle")]
    assert lengths == pytest.approx([5, 2, 1, 10, 1])


@pytest.mark.parametrize("name", ["mesh/nodes.inp", "nodes.inp"])
def test_abaqus_includes_count_from_the_job_or_the_including_file(tmp_path, name):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/all.inp").write_text(f"*Include, input={name}\n{STRIP_CELLS}")
    (tmp_path / "mesh/nodes.inp").write_text("*Node, input=mesh/rows.txt\n")
    (tmp_path / "mesh/rows.txt").write_text(f"** a comment\n{STRIP_NODES}")
    assert measure(content(tmp_path / "a.inp", "*Include, input=mesh/all.inp\n"), 2) == 4
    with pytest.raises(FormatError, match="include each other"):
        content(tmp_path / "b.inp", "*Include, input=b.inp\n")


def test_abaqus_takes_time_in_proportion_to_its_blocks(tmp_path):
    def seconds(count):
        text = "*Node\n" + "".join(f"{n + 1}, {n // 2}, {n % 2}\n" for n in range(count + 2))
        for n in range(1, count + 1):
            text += f"*Element, type=CPS3, elset=g{n}\n{n}, {n}, {n + 1}, {n + 2}\n"
            text += f"*Elset, elset=h{n}, generate\n{n}, {n}\n*Surface, name=s{n}\ng{n}, S2\n"
        start = time.process_time()
        found = content(tmp_path / "a.inp", text)
        assemble(found, None)
        assert measure(found, 2, "h7") == 0.5
        return time.process_time() - start

    assert seconds(2000) < 25 * seconds(250)  # 8 times the blocks, and 64 times their square


def test_each_file_of_a_mesh_extends_the_time_limit(tmp_path):
    (tmp_path / "far.inp").write_text("**\n" * 2_000_000 + STRIP)
    signal.setitimer(signal.ITIMER_PROF, 100)
    try:
        content(tmp_path / "a.inp", "*Include, input=far.inp\n")
    finally:
        remaining, _ = signal.setitimer(signal.ITIMER_PROF, 0)
    assert remaining > 120  # 6 MB earn 30 s


def test_a_reader_that_takes_too_long_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_PATIENCE", 0.001)
    (tmp_path / "a.inp").write_text(STRIP)
    with pytest.raises(meshes.MeshError, match="did not end in time.*Export the mesh as"):
        meshes.read(tmp_path / "a.inp")


def test_children_are_not_told_that_they_are_ranks(tmp_path, monkeypatch):
    from paper_problems.output import drawing

    script = f"import os\nopen({str(tmp_path / 'seen')!r}, 'w').write(' '.join(os.environ))\n"
    (tmp_path / "sitecustomize.py").write_text(script + "os._exit(1)")
    launchers = {"PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_PROCID", "HYDI_CONTROL_FD"}
    monkeypatch.setattr(os, "environ", os.environ | dict.fromkeys([*launchers, "KEPT"], "1"))
    os.environ["PYTHONPATH"] = str(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(child.ChildError, match="crashed"):
        child.in_child("formats:parse")
    by_reader = set((tmp_path / "seen").read_text().split())
    (tmp_path / "seen").unlink()
    drawing.draw({}, tmp_path)
    for seen in (by_reader, set((tmp_path / "seen").read_text().split())):
        assert "KEPT" in seen and not seen & launchers


def cube(**more):
    sample = Sample.of(3)
    return {"node": sample.points, "elem": sample.cells + 1} | more


def test_matlabs_unit_scales_the_mesh(tmp_path):
    labelled = np.column_stack([cube()["elem"], Sample.of(3).regions])
    savemat(tmp_path / "a.mat", cube(elem=labelled) | {"cfg": cube(unitinmm=10.0)})
    found = content(tmp_path / "a.mat")
    assert measure(found, 3) == pytest.approx(1000) and "unitinmm" in found.warnings[0]
    assert measure(found, 3, "2") == pytest.approx(1000 * Sample.of(3).size(2))


def test_matlab_never_mixes_two_structs(tmp_path):
    larger = cube(node=2 * cube()["node"])
    for variables, names in (
        ({"cfg": cube(), "recon": larger}, "cfg, recon"),
        ({"cfg": [cube(), larger]}, r"cfg\(1\), cfg\(2\)"),
    ):
        savemat(tmp_path / "a.mat", variables)
        with pytest.raises(FormatError, match=f"2 meshes .{names}"):
            content(tmp_path / "a.mat")
    own, other = (np.full(len(cube()["node"]), value) for value in (0.01, 0.5))
    savemat(tmp_path / "a.mat", {"cfg": cube(mua=own), "recon": {"mua": other, "unitinmm": 3}})
    found = content(tmp_path / "a.mat")
    assert found.arrays["mua"].max() == 0.01 and measure(found, 3) == pytest.approx(1)


def test_toasts_elements_have_their_own_regions(tmp_path):
    nodes = "".join(f"B[{x} {y}]R0\n" for y in (0, 1) for x in (0, 1, 4)) + "N[9 9]R0\n"
    cells = "o 1 2 4 R0\no 2 5 4 R0\nh 2 3 5 7 7 7 R1\no 3 6 5 R1\n"
    text = f"MeshData 5.0\nNodeList 7 1\n{nodes}\nElementList 4\n{cells}"
    found = content(tmp_path / "a.msh", text + "[ParameterList]\nSize 0\nParam1 MUA\nData\n")
    assert [measure(found, 2, name) for name in "01"] == pytest.approx([1, 3])


def test_polylines_and_strips_are_taken_apart(tmp_path):
    points = "0 0 0 0 1 0 1 0 0 1 1 0 3 0 0 3 1 0"
    text = f"# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 6 float\n{points}\n"
    text += "LINES 2 7\n3 0 2 4\n2 4 5\nTRIANGLE_STRIPS 1 7\n6 0 1 2 3 4 5\n"
    (tmp_path / "a.vtk").write_text(text + "CELL_DATA 3\nSCALARS tag int\nLOOKUP_TABLE t\n7 8 9\n")
    found = reading.parse(tmp_path / "a.vtk")
    assert set(assemble(found, None).region_names) == {"9"}
    found = with_groups(found)
    sizes = [measure(found, 1, "7"), measure(found, 1, "8"), measure(found, 2, "9")]
    assert sizes == pytest.approx([3, 1, 3])

    text = '<Xdmf><Domain><Grid><Topology TopologyType="Polyline" NumberOfElements="1">'
    text += '<DataItem Dimensions="1 3">0 2 4</DataItem></Topology><Geometry>'
    text += f'<DataItem Dimensions="6 3">{points}</DataItem></Geometry></Grid></Domain></Xdmf>'
    assert measure(content(tmp_path / "a.xdmf", text), 1) == pytest.approx(3)


def test_samples_outside_a_model_are_left_out(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.0]])
    rows = "0,0,0\n2,1,0\n2,0,1\n"
    (tmp_path / "a.csv").write_text(f"T,Points:0,Points:1\n{rows}NaN,1,1\n")
    masked = rows.replace("\n", ",1\n")
    (tmp_path / "b.csv").write_text(f"T,Points:0,Points:1,vtkValidPointMask\n{masked}0,1,1,0\n")
    meshio.write_points_cells(
        tmp_path / "c.vtu",
        points,
        [("triangle", [[0, 1, 2], [1, 3, 2]])],
        point_data={"T": [0, 2, 2, 0], "vtkValidPointMask": np.int8([1, 1, 1, 0])},
        cell_data={"k": [[5.0, 6.0]]},
    )
    for name in ("a.csv", "b.csv", "c.vtu"):
        samples = read_datafile(tmp_path / name, 2)
        assert samples.values.tolist() == [0, 2, 2] and (samples.points == points[:3, :2]).all()
    on_cells = read_datafile(tmp_path / "c.vtu", 2, "k")
    assert on_cells.values.tolist() == [5, 6] and on_cells.points[1] == pytest.approx(2 / 3)


def test_a_workbooks_heading_may_be_a_decimal_number(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["x", 632.8, 632.816])
    book.active.append([0, 1.234, 7])
    book.save(tmp_path / "a.xlsx")
    found = [read_datafile(tmp_path / "a.xlsx", 1, name).values for name in ("632.8", "632.816")]
    assert found == [1.234, 7]


def small(*fields):
    return "".join(f"{field:<8}" for field in fields) + "\n"


#: Its origin is (1, 0, 0), and its axes x, y, z are the basic y, z, x.
TURNED = "1.,0.,0.,2.,0.,0.\n,1.,1.,0.\n"


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        (small("GRID", 4, "", "1.5-1", "-.2+1", "3.D0"), [0.15, -2, 3]),
        (f"GRID*   {4:<32}{1.0:<16}{2.0:<16}*A\n*A      3.\n", [1, 2, 3]),
        (f"CORD2R,7,,{TURNED}GRID,4,7,2.,3.,4.\n", [5, 2, 3]),
        (f"CORD2C,7,,{TURNED}GRID,4,7,2.,30.,4.\n", [5, 3**0.5, 1]),
        (f"CORD2S,7,,{TURNED}GRID,4,7,2.,60.,90.\n", [2, 0, 3**0.5]),
        (f"GRDSET,,7\nCORD2R,7,,{TURNED}GRID,4,,2.,3.,4.\n", [5, 2, 3]),
        # System 8 is 7 with its origin at 7's (r, θ, z) = (1, 90°, 0), and x along that radius.
        (
            f"CORD2R,8,7,1.,90.,0.,1.,90.,1.\n+,2.,90.,0.\nCORD2C,7,,{TURNED}GRID,4,8,2.,3.,4.\n",
            [5, -3, 3],
        ),
        ("CORD1R,7,1,2,3\nGRID,4,7,2.,3.,4.\n", [4, 2, 3]),
    ],
    ids=range(8),
)
def test_nastrans_nodes_are_brought_into_the_basic_system(tmp_path, cards, expected):
    (tmp_path / "more.dat").write_text(cards)
    text = "$ bulk data only\nGRID,1,0,0.,0.,0.\nGRID,2,0,1.,0.,0.\nGRID,3,0,0.,1.,0.\n"
    text += "INCLUDE 'more.dat'\n" + small("CTETRA", 1, 9, 1, 2, 3, 4) + "ENDDATA\n"
    found = content(tmp_path / "a.bdf", text)
    assert found.points[3] == pytest.approx(expected, abs=1e-14)
    assert set(assemble(found, None).region_names) == {"9"}
    assert measure(with_groups(found), 3, "9") == pytest.approx(abs(expected[2]) / 6)


@pytest.mark.parametrize("fields", [0, 1, 2], ids=["free", "small", "large"])
def test_nastran_as_gmsh_writes_it(tmp_path, fields):
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
    gmsh.model.occ.synchronize()
    for name, value in {"BdfFieldFormat": fields, "ElementOrder": 2, "MeshSizeMin": 1}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(tmp_path / "a.bdf"))
    gmsh.finalize()
    found = content(tmp_path / "a.bdf")
    assert [measure(found, 3), measure(found, 2)] == pytest.approx([6, 22])


def test_freefems_regions_and_labels(tmp_path):
    text = "4 2 3\n0 0 4\n3 0 2\n3 4 3\n0 2 4\n1 2 3 0\n1 3 4 5\n1 2 1\n2 3 2\n1 3 9\n"
    found = content(tmp_path / "a.msh", text)
    assert [measure(found, 2, name) for name in "05"] == pytest.approx([6, 3])
    assert [measure(found, 1, name) for name in "129"] == pytest.approx([3, 4, 5])
    with pytest.raises(FormatError, match="cut off"):
        content(tmp_path / "a.msh", text[:-6])


def test_su2s_markers_keep_their_names(tmp_path):
    text = "NDIME= 2\nNELEM= 1\n5 0 1 2 0\nNPOIN= 3\n0 0 0\n3 0 1\n0 4 2\nNMARK= 2\n"
    text += "MARKER_TAG= hot\nMARKER_ELEMS= 1\n3 0 1\nMARKER_TAG= cold\nMARKER_ELEMS= 1\n3 1 2\n"
    found = content(tmp_path / "a.su2", text)
    assert [measure(found, 1, name) for name in ("hot", "cold", "2")] == pytest.approx([3, 5, 5])


def test_an_empty_unv_group_is_passed_over(tmp_path):
    nodes = "1 1 1 11\n0 0 0\n2 1 1 11\n3 0 0\n3 1 1 11\n0 4 0\n"
    groups = "1 0 0 0 0 0 0 0\nunused\n\n2 0 0 0 0 0 0 1\nplate\n8 1 0 0\n"
    sets = {2411: nodes, 2412: "1 41 2 1 7 3\n1 2 3\n", 2467: groups}
    text = "".join(f"    -1\n  {kind}\n{rows}    -1\n" for kind, rows in sets.items())
    assert measure(content(tmp_path / "a.unv", text), 2, "plate") == pytest.approx(6)


def test_old_med_names_and_gauss_points_do_not_bar_the_mesh(tmp_path):
    with h5py.File(tmp_path / "a.med", "w") as file:
        mesh = file.create_group("ENS_MAA/m")
        mesh.create_dataset("NOE/COO", data=[0, 3, 0, 0, 0, 4.0]).attrs["NBR"] = 3
        mesh.create_dataset("MAI/TR3/NOD", data=[1, 2, 3]).attrs["NBR"] = 1
        mesh["MAI/TR3/FAM"] = [-1]
        mesh["FAS/ELEME/f/GRO/NOM"] = np.frombuffer(b"plate".ljust(80) + b"\0", "S1")
        mesh["FAS/ELEME/f"].attrs["NUM"] = -1
        values = file.create_group("CHA/stress/0/MAI.TR3/MED_NO_PROFILE_INTERNAL")
        values["CO"] = [1.0, 2.0, 3.0]
        values.attrs["NGA"] = 3
        file["CHA/stress"].attrs["NCO"] = 1
    found = content(tmp_path / "a.med")
    assemble(found, None)
    assert measure(found, 2, "plate") == pytest.approx(6) and "Gauss" in found.warnings[0]


def test_med_fields_with_profiles(tmp_path):
    with h5py.File(tmp_path / "a.med", "w") as file:
        mesh = file.create_group("ENS_MAA/m")
        mesh.create_dataset("NOE/COO", data=[0, 3, 0, 3, 0, 0, 4, 4.0]).attrs["NBR"] = 4
        mesh.create_dataset("MAI/TR3/NOD", data=[1, 2, 2, 4, 3, 3]).attrs["NBR"] = 2
        for name, rows in {"some": [4, 1], "others": [3], "second": [2]}.items():
            file[f"PROFILS/{name}/PFL"] = rows
        file["CHA/v/0/NOE/some/CO"] = [4, 1, 40, 10.0]
        file["CHA/v/0/NOE/others/CO"] = [3, 30.0]
        file["CHA/k/0/MAI.TR3/second/CO"] = [7.0]
        file["CHA/v"].attrs["NCO"] = 2
        file["CHA/k"].attrs["NCO"] = 1
    found = content(tmp_path / "a.med")
    np.testing.assert_equal(found.arrays["v"], [[1, 10], [np.nan, np.nan], [3, 30], [4, 40]])
    np.testing.assert_equal(found.blocks[0].arrays["k"], [[np.nan], [7]])


@pytest.mark.parametrize("is_binary", [0, 1])
def test_gmsh_2_data_go_by_their_numbers(tmp_path, is_binary):
    """They are listed backwards, and the line has none."""

    def rows(layout, *listed):
        if is_binary:
            return b"".join(struct.pack(layout, *row) for row in listed) + b"\n"
        return "".join(" ".join(map(str, row)) + "\n" for row in listed).encode()

    def cell(number, kind, *nodes):
        header = (kind, 1, 2, number) if is_binary else (number, kind, 2)
        return rows(f"={6 + len(nodes)}i", (*header, 1, 1, *nodes))[: -1 if is_binary else None]

    nodes = rows("=i3d", (1, 0, 0, 0), (2, 3, 0, 0), (3, 0, 4, 0), (4, 3, 4, 0))
    cells = cell(5, 1, 1, 2) + cell(9, 2, 1, 2, 3) + cell(7, 2, 2, 4, 3)
    sections = {
        b"MeshFormat": b"2.2 1 8\n" + rows("=i", (1,)) if is_binary else b"2.2 0 8\n",
        b"Nodes": b"4\n" + nodes,
        b"Elements": b"3\n" + cells + (b"\n" if is_binary else b""),
        b"NodeData": b'1\n"T"\n0\n3\n0\n1\n4\n' + rows("=id", *((n, n) for n in (4, 3, 2, 1))),
        b"ElementData": b'1\n"k"\n0\n3\n0\n1\n2\n' + rows("=id", (7, 0.7), (9, 0.9)),
    }
    path = tmp_path / "a.msh"
    path.write_bytes(b"".join(b"$%b\n%b$End%b\n" % (n, text, n) for n, text in sections.items()))
    found = content(path)
    assert found.arrays["T"].ravel().tolist() == [1, 2, 3, 4]
    assert found.blocks[1].arrays["k"].ravel().tolist() == [0.9, 0.7]


@pytest.mark.parametrize(
    ("name", "start", "title"),
    [
        ("a.msh", b'(0 "a grid")\n(2 2)\n', "Fluent"),
        ("a.txt", b"(2 3)\n(10 (0 1 4 0))\n", "Fluent"),
        ("a.mesh", b"MFEM mesh v1.0\n\ndimension\n2\n", "MFEM"),
        ("a.msh", b"MFEM NC mesh v1.0\n", "MFEM"),
        ("a.msh.h5", 80 * b"#", "Fluent"),
        ("a.cgns", b"\xc0\xa8\xa3\xa9ADF Database Version A02011>", "CGNS"),
        ("a.h5", None, "CGNS"),
        ("a.msh", b"4 1 4\n0 0 0 1\n", "FreeFEM's 3D"),
    ],
)
def test_formats_that_are_not_read_are_named(tmp_path, name, start, title):
    if start:
        (tmp_path / name).write_bytes(start)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file["CGNSLibraryVersion/ data"] = [4.2]
    with pytest.raises(meshes.MeshError, match=f"is in {title} format.*Export the mesh as"):
        meshes.read(tmp_path / name)


def test_a_readers_own_failure_does_not_blame_the_file(tmp_path):
    (tmp_path / "a.xdmf").write_text(
        "<Xdmf><Domain><Grid><Geometry><DataItem>a+b</DataItem></Geometry></Grid></Domain></Xdmf>"
    )
    with pytest.raises(meshes.MeshError, match="cannot read this file.*Export the mesh as") as info:
        meshes.read(tmp_path / "a.xdmf")
    assert "damaged" not in str(info.value) and "cut off" not in str(info.value)


def test_exodus_gives_its_node_sets_and_the_last_step_of_its_variables(tmp_path):
    with h5py.File(tmp_path / "a.e", "w") as file:
        file["coord"] = [[0.0, 3, 0], [0, 0, 1]]
        file["connect1"] = [[1, 2, 3]]
        file["connect1"].attrs["elem_type"] = "SHELL3"
        file["ns_prop1"] = [5]
        file["node_ns1"] = [1, 2]
        file["name_nod_var"] = np.array([[b"T"]])
        file["vals_nod_var1"] = [[0.0, 0, 0], [1, 2, 3]]
        file["name_elem_var"] = np.array([[b"k"], [b"q"]])
        file["vals_elem_var2eb1"] = [[0.0], [7]]
    found = content(tmp_path / "a.e")
    (block,) = found.blocks
    assert block.shape == "triangle"
    assert {name: values.tolist() for name, values in block.arrays.items()} == {"q": [7]}
    assert found.arrays["T"].tolist() == [1, 2, 3]
    assert found.node_groups["5"].tolist() == [0, 1]


def test_xdmf_grids_may_have_their_own_points_in_any_layout(tmp_path):
    (tmp_path / "x.bin").write_bytes(b"skip" + struct.pack(">6d", 0, 0, 3, 0, 0, 1))
    binary = (
        '<Geometry Type="XY"><DataItem Format="Binary" Dimensions="6" Precision="8" Endian="Big" '
        'Seek="4">moved/x.bin</DataItem></Geometry>'
    )
    by_axis = '<Geometry Type="X_Y"><DataItem>3 3 0</DataItem><DataItem>0 2 1</DataItem></Geometry>'
    cell = '<Topology Type="Triangle" Dimensions="1"><DataItem>0 1 2</DataItem></Topology>'
    text = f"<Xdmf><Domain><Grid>{binary}{cell}</Grid><Grid>{by_axis}{cell}</Grid></Domain></Xdmf>"
    found = content(tmp_path / "a.xdmf", text)
    assert measure(found, 2) == pytest.approx(4.5)
    assert len(assemble(found, None).points) == 4


def test_dolfin_markers_may_be_collections_of_values(tmp_path):
    text = """<dolfin><mesh celltype="interval" dim="1">
        <vertices size="3">
            <vertex index="0" x="0"/><vertex index="1" x="1"/><vertex index="2" x="3"/>
        </vertices>
        <cells size="2">
            <interval index="0" v0="0" v1="1"/><interval index="1" v0="1" v1="2"/>
        </cells>
        <mesh_value_collection dim="1" size="1">
            <value cell_index="1" local_entity="0" value="4"/>
        </mesh_value_collection>
        <mesh_value_collection dim="0" size="1">
            <value cell_index="1" local_entity="1" value="6"/>
        </mesh_value_collection>
    </mesh></dolfin>"""
    found = content(tmp_path / "a.xml", text)
    assert measure(found, 1, "4") == pytest.approx(2)
    assert found.blocks[1].nodes[found.blocks[1].groups["6"]].tolist() == [[2]]


def test_triangles_segments_may_stand_in_a_poly_file(tmp_path):
    (tmp_path / "a.node").write_text("3 2 0 0\n1 0 0\n2 3 0\n3 0 1\n")
    (tmp_path / "a.poly").write_text("0 2 0 1\n2 1\n1 1 2 5\n2 2 3 0\n0\n")
    found = content(tmp_path / "a.ele", "1 3 0\n1 1 2 3\n")
    assert measure(found, 1, "5") == measure(found, 1) == pytest.approx(3)


def test_netgen_has_intervals_with_named_ends(tmp_path):
    text = "mesh3d\ndimension\n1\nedgesegmentsgi2\n1\n1 0 1 2\npoints\n2\n0 0 0\n3 0 0\n"
    text += "pointelements\n1\n2 1\nmaterials\n1\n1 rod\nbcnames\n1\n1 tip\nendmesh\n"
    found = content(tmp_path / "a.vol", text)
    assert measure(found, 1, "rod") == pytest.approx(3)
    assert found.blocks[1].nodes[found.blocks[1].groups["tip"]].tolist() == [[1]]


def test_abaqus_has_point_masses_and_lines_with_a_middle_node(tmp_path):
    text = "*Node\n1,0,0\n2,1.5,0\n3,3,0\n*Element, type=MASS\n1,2\n*Element, type=T2D3\n2,1,2,3\n"
    found = content(tmp_path / "a.inp", text)
    assert [block.shape for block in found.blocks] == ["vertex", "line"]
    assert measure(found, 1) == pytest.approx(3)


def test_abaqus_surfaces_of_nodes_of_beams_and_of_a_parts_set(tmp_path):
    found = content(
        tmp_path / "a.inp",
        f"*Part, name=P\n{STRIP}*Element, type=T2D2, elset=rods\n5, 1, 2\n6, 2, 3\n*End Part\n"
        "*Assembly\n*Instance, name=I, part=P\n*End Instance\n"
        "*Surface, type=NODE, name=left\nI.1, 1.\nI.4, 1.\n*Surface, name=floor\nrods,\n"
        "*Surface, type=SEGMENTS, name=rigid\nSTART, 0, 0\nLINE, 1, 0\n*End Assembly\n",
    )
    assert found.node_groups["left"].tolist() == [0, 3]
    assert measure(found, 1, "floor") == pytest.approx(4)
    parts = assemble(found, None).boundary_names
    assert {"left", "floor"} <= parts.keys() and "rigid" not in parts


def test_an_abaqus_file_may_end_with_its_elements_and_have_a_reference_node(tmp_path):
    text = f"*Node\n{STRIP_NODES}7, 9, 9\n{STRIP_CELLS}"
    assert measure(content(tmp_path / "a.inp", text), 2) == pytest.approx(4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_keep_their_letters_in_the_encodings_of_windows(tmp_path, encoding):
    (tmp_path / "a.inp").write_bytes(STRIP.replace("all", "Gehäuse").encode(encoding))
    assert measure(content(tmp_path / "a.inp"), 2, "Gehäuse") == pytest.approx(4)


#: The triangle with the sides 3, 4 and 5, in several formats.
CORNERS = np.array([[0, 0], [3, 0], [0, 4.0]])
GRIDS = "GRID,1,,0.,0.\nGRID,2,,3.,0.\nGRID,3,,0.,4.\n"
MEDIT = "MeshVersionFormatted 1\nDimension 2\nVertices 3\n0 0 0\n3 0 0\n0 4 0\n"
GMSH_2 = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 3 0 0\n3 0 4 0\n$EndNodes\n"
GMSH_4 = (
    "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n3 0 0\n0 4 0\n"
    "$EndNodes\n$Elements\n1 1 7 7\n2 1 2 1\n7 1 2 3\n$EndElements\n"
)
LEGACY_VTK = (
    "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    "POINTS 3 float\n0 0 0 3 0 0 0 4 0\nCELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n"
)
DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="3">
    <vertex index="0" x="0" y="0"/><vertex index="1" x="3" y="0"/><vertex index="2" x="0" y="4"/>
    </vertices><cells size="1"><triangle index="0" v0="0" v1="1" v2="2"/></cells></mesh></dolfin>"""
NIRFAST = {"a.elem": "1 2 3\n", "a.node": "1 0 0\n1 3 0\n1 0 4\n"}
MATLAB = {"node": CORNERS, "elem": [[1, 2, 3]]}
EXODUS = {"coord": CORNERS.T, "connect1": [[1, 2, 3]], "connect1@elem_type": "TRI3"}
MED = {
    "ENS_MAA/m/NOE/COO": CORNERS.T.ravel(),
    "ENS_MAA/m/NOE/COO@NBR": 3,
    "ENS_MAA/m/MAI/TR3/NOD": [1, 2, 3],
    "ENS_MAA/m/MAI/TR3/NOD@NBR": 1,
}


def write_hdf5(path, entries, **options):
    """A key is a dataset's path, or PATH@NAME for an attribute."""
    with h5py.File(path, "w", **options) as file:
        for key, value in entries.items():
            place, _, attribute = key.partition("@")
            if attribute:
                file[place].attrs[attribute] = value
            else:
                file[place] = value


def written(folder, files):
    """Write texts, and tables of arrays, by their files' names. Returns the first file."""
    for name, data in files.items():
        if isinstance(data, str):
            (folder / name).write_text(data)
        elif name.endswith(".mat"):
            savemat(folder / name, data)
        else:
            write_hdf5(folder / name, data)
    return folder / next(iter(files))


def dolfin_markers(*values):
    entities = "".join(f'<entity index="{n}" value="{value}"/>' for n, value in enumerate(values))
    markers = f'<mesh_function dim="1" size="{len(values)}">{entities}</mesh_function>'
    return f"<dolfin>{markers}</dolfin>"


def xdmf(*parts):
    return f"<Xdmf><Domain><Grid>{''.join(parts)}</Grid></Domain></Xdmf>"


def vtk_collection(*names):
    data_sets = "".join(f'<DataSet file="{name}"/>' for name in names)
    return f'<VTKFile type="Collection"><Collection>{data_sets}</Collection></VTKFile>'


XDMF_POINTS = '<Geometry Type="XY"><DataItem>0 0 3 0 0 4</DataItem></Geometry>'
XDMF_CELL = '<Topology Type="Triangle" Dimensions="1"><DataItem>0 1 2</DataItem></Topology>'


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"a.msh": GMSH_2 + "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n"}, ""),
        ({"a.mesh": MEDIT + "Edges 0\nTriangles 1\n1 2 3 0\nEnd"}, ""),
        ({"a.vtk": LEGACY_VTK + "7\n"}, ""),  # as a polygon
        ({"a.ele": "1 3 0\n1 1 2 3\n", "a.node": "3 2 0 0\n1 0 0\n2 3 0\n3 0 4\n"}, ""),
        (NIRFAST | {"a.node": "0 0 0\n0 3 0\n0 0 4\n"}, ""),  # no node is flagged
        ({"a.mat": MATLAB | {"prop": [[0, 0, 1, 1], [0.02, 5, 0.8, 1.37]]}}, ""),  # no labels
        (NIRFAST | {"a.param": "fluor\n1 2\n"}, "a.param is of the type 'fluor'"),
        ({"a.bdf": GRIDS + "CTRAX3,1,1,1,2,3\nENDDATA\n"}, "axisymmetric"),
        ({"a.inp": "*Node\n1,0,0\n2,3,0\n3,0,4\n*Element, type=CAX3\n1,1,2,3\n"}, "axisymmetric"),
        ({"a.med": MED | {"CHA/q/0/NOE.TR3/CO": [1, 2, 3]}}, "'q' is given at each cell's nodes"),
    ],
    ids=itertools.count(),
)
def test_one_triangle_in_rarer_layouts(tmp_path, files, warning):
    found = content(written(tmp_path, files))
    arrays = assemble(found, None)
    assert arrays.points[arrays.cells].tolist() == [CORNERS.tolist()]
    assert "mua" not in arrays.arrays and "q" not in arrays.arrays
    assert len(found.warnings) == bool(warning)
    assert warning in "".join(found.warnings)


def test_nirfasts_coefficients_need_no_line_for_their_type(tmp_path):
    found = content(written(tmp_path, NIRFAST | {"a.param": "0.02 0.25 1.4\n" * 3}))
    assert found.arrays["mua"].tolist() == [0.02] * 3
    assert found.arrays["musp"] == pytest.approx(1 / (3 * 0.25) - 0.02)


def test_a_med_field_without_a_profile_is_on_all_nodes(tmp_path):
    field = {"CHA/v/0/NOE/MED_NO_PROFILE_INTERNAL/CO": [1, 2, 3, 10, 20, 30.0], "CHA/v@NCO": 2}
    found = content(written(tmp_path, {"a.med": MED | field}))
    assert found.arrays["v"].tolist() == [[1, 10], [2, 20], [3, 30]]


def test_matlab_7_3_with_labels_and_values_beside_the_cells(tmp_path):
    """It is HDF5 behind a header, and stores the transposes."""
    variables = {
        "cfg/node": [[0, 1, 4, 0], [0, 0, 1, 1.0]],
        "cfg/elem": [[1, 2], [2, 3], [4, 4.0]],
        "cfg/elemprop": [[5, 6.0]],
        "cfg/k": [[0.5, 0.25]],
    }
    write_hdf5(tmp_path / "a.mat", variables, userblock_size=512)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    found = content(tmp_path / "a.mat")
    assert [measure(found, 2, name) for name in "56"] == pytest.approx([0.5, 2])
    assert found.blocks[0].arrays["k"].tolist() == [0.5, 0.25]


def test_gmsh_4_data_are_those_of_the_last_step(tmp_path):
    def section(kind, name, step, *rows):
        header = f'1\n"{name}"\n1\n{step}\n3\n{step}\n1\n{len(rows)}\n'
        return f"${kind}Data\n{header}" + "\n".join([*rows, f"$End{kind}Data\n"])

    text = GMSH_4 + section("Node", "T", 0, "1 0", "2 0", "3 0")
    text += section("Node", "T", 1, "3 30", "1 10")
    text += section("Element", "k", 0, "7 0.5")
    text += section("Node", "empty", 0)  # Gmsh makes no view of it
    found = reading.parse(written(tmp_path, {"a.msh": text}))
    assert list(found.arrays) == ["T"]
    np.testing.assert_equal(found.arrays["T"].ravel(), [10, np.nan, 30])
    assert found.blocks[0].arrays["k"].tolist() == [[0.5]]


def test_an_empty_piece_of_vtk_is_passed_over(tmp_path):
    """A rank without cells writes one, which may lack the arrays too."""
    temperatures = "POINT_DATA 3\nSCALARS T float\nLOOKUP_TABLE t\n1 2 3\n"
    files = {
        "a.pvd": vtk_collection("empty.vtu", "full.vtk"),
        "empty.vtu": '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>'
        '<Piece NumberOfPoints="0" NumberOfCells="0"/></UnstructuredGrid></VTKFile>',
        "full.vtk": LEGACY_VTK + "5\n" + temperatures,
    }
    found = content(written(tmp_path, files))
    assert measure(found, 2) == pytest.approx(6)
    assert found.arrays["T"].tolist() == [1, 2, 3]


def test_dolfins_facet_file_may_have_any_name(tmp_path):
    """Its facets are sorted by their vertices."""
    written(tmp_path, {"a.xml": DOLFIN, "marks.xml": dolfin_markers(7, 8, 9)})
    domain = meshes.read(tmp_path / "a.xml", facets=tmp_path / "marks.xml")
    ends = [facet_points(domain, domain.facets_in(part))[0] for part in (7, 8, 9)]
    assert [math.dist(*pair) for pair in ends] == [3, 4, 5]


BOW_TIE = f"*Node\n{STRIP_NODES}*Element, type=CPS3\n1, 1, 2, 4\n2, 2, 3, 6\n"
FREE_SURFACES = "*Surface, name=a\nall,\n*Surface, name=b\n1, S1\n"
FAR_PROFILE = {"CHA/T/0/NOE/some/CO": [1.0], "CHA/T@NCO": 1, "PROFILS/some/PFL": [4]}
OTHER_CELL = {"elem": [[3, 2, 1]]}

#: Files, and the cause for which the first of them is refused.
REFUSED = [
    ({"a.inp": STRIP + "*Ngen\n1, 3\n"}, r"uses \*NGEN"),
    ({"a.inp": f"*Part, name=P\n{STRIP}"}, r"cut off: \*PART has no end"),
    ({"a.inp": "*Instance, name=I, part=Q\n"}, "the part Q, which it does not have"),
    ({"a.inp": STRIP + "*Nset, nset=S, instance=J\n1\n"}, "the instance j, which it does not"),
    ({"a.inp": f"*Node\n{STRIP_NODES}"}, "has no cells"),
    ({"a.inp": BOW_TIE}, "their boundary is torn"),
    ({"a.inp": "*Node, system=C\n1, 1, 90\n"}, "not in Cartesian coordinates"),
    ({"a.inp": "*Node\n1.5, 0, 0\n"}, "numbers are not whole"),
    ({"a.inp": STRIP.replace("DC2D3", "U1")}, r"unknown cells \(U1\)"),
    ({"a.inp": STRIP + "*Surface, name=s, crop\nall\n"}, "surface s is cropped"),
    ({"a.inp": STRIP + "*Surface, name=s\n1, S9\n"}, "surface s has the side S9"),
    ({"a.inp": STRIP + "*Surface, name=s\n1, S4\n"}, "surface s has the side S4"),
    (
        {"a.inp": STRIP + FREE_SURFACES + "*Surface, name=c, combine=difference\na, b\n"},
        "difference of surfaces that do not name their sides",
    ),
    ({"a.xml": dolfin_markers(1, 2, 3)}, "markers or values, but no mesh"),
    ({"a.xml": DOLFIN, "a_facet_region.xml": dolfin_markers(1, 2)}, "2 values for 3 facets"),
    ({"a.xml": DOLFIN.replace('index="2"', 'index="3"')}, "indices in <vertices> have gaps"),
    ({"a.e": "CDF\x05"}, "64-bit NetCDF.*nccopy"),
    ({"a.e": EXODUS | {"ss_prop1": [1], "elem_ss1": [2], "side_ss1": [1]}}, "side set refers to"),
    ({"a.e": EXODUS | {"ns_prop1": [1], "node_ns1": [4]}}, "a set refers to nodes"),
    ({"a.e": EXODUS | {"coord": [[0, 3, 0.0]]}}, "2D cells, but 1 coordinates"),
    ({"a.mat": MATLAB | {"unitinmm": 0}}, "unitinmm is not a positive number"),
    (
        {"a.mat": {"a": MATLAB | {"unitinmm": 1}, "b": MATLAB | {"unitinmm": 2}}},
        "structs differ in unitinmm",
    ),
    ({"a.mat": {"node": CORNERS, "a": {"elem": [[1, 2, 3]]}, "b": OTHER_CELL}}, "differ in elem"),
    ({"a.mat": {"p": CORNERS, "t": [[1, 2, 3]]}}, r"needs .* node and elem \(it has: p, t\)"),
    ({"a.med": MED | {"ENS_MAA/n/NOE/COO": [0.0]}}, r"2 meshes \(m, n\)"),
    ({"a.med": MED | {"ENS_MAA/m@REP": 1}}, "cylindrical or spherical"),
    ({"a.med": MED | {"ENS_MAA/m/MAI/POG/NOD": [1, 2, 3]}}, "polygons or polyhedra"),
    ({"a.med": MED | FAR_PROFILE}, "profile 'some' lists nodes or cells that it does not have"),
    ({"a.mesh": MEDIT}, "cut off: it has no End"),
    ({"a.mesh": MEDIT.replace("0 4 0", "0 nan 0") + "Triangles 1\n1 2 3 0\nEnd"}, "NaN or inf"),
    ({"a.msh": GMSH_2}, "saved before it was meshed"),
    ({"a.msh": GMSH_4.replace("3 0 0", "\0\0\0")}, "zero bytes in its text"),
    ({"a.msh": "MeshData 5.0\nNodeList 1 1\nN[0 0]\n"}, "lacks its NodeList or ElementList"),
    ({"a.bdf": GRIDS}, "no ENDDATA"),
    ({"a.bdf": "BEGIN BULK\nBEGIN SUPER=1\nENDDATA\n"}, "several sections of bulk data"),
    ({"a.bdf": GRIDS + "=,*1,=,*1.\nENDDATA\n"}, "repeats cards with '='"),
    ({"a.bdf": GRIDS + "GRID,4,,3.,4.\nCQUAD4,1,1,1,2,4,3\nENDDATA\n"}, "1 quadrilateral cells"),
    ({"a.bdf": "GRID,1,7,0.,0.\nENDDATA\n"}, "coordinate system 7 is missing"),
    ({"a.bdf": f"CORD2R,7,7,{TURNED}GRID,1,7,0.,0.\nENDDATA\n"}, "7 .* is defined by itself"),
    ({"a.bdf": GRIDS + "CORD1R,7,1,2,2\nGRID,4,7,0.,0.\nENDDATA\n"}, "lie on one line"),
    ({"a.bdf": small("GRID", 1, "", "1. 2.") + "ENDDATA\n"}, "do not stand in their columns"),
    ({"a.vol": "mesh3d\ndimension\n2\n"}, "cut off: it has no endmesh"),
    (NIRFAST | {"a.node": "0 0\n3 0\n0 4\n"}, "nodes need a flag and coordinates"),
    (NIRFAST | {"a.node": "1 0 0\n1 3 0\n0 0 4\n"}, "1 nodes on its boundary are flagged as inner"),
    ({"a.su2": "NZONE= 2\n"}, "it has 2 zones"),
    ({"a.pvd": vtk_collection()}, "lists no data set"),
    ({"a.pvd": vtk_collection("a.pvd")}, "its files refer to each other"),
    ({"a.vtu": '<VTKFile type="UnstructuredGrid">'}, "a.vtu is cut off"),
    ({"a.vtk": LEGACY_VTK + "10\n"}, "a tetrahedron with 3 nodes"),
    ({"a.xdmf": xdmf(XDMF_POINTS)}, "has no cells"),
    ({"a.xdmf": xdmf(XDMF_CELL)}, "has no nodes"),
    (
        {"a.xdmf": xdmf('<Geometry><DataItem Format="HDF">a.h5:/x</DataItem></Geometry>')},
        "the file a.h5, which holds its arrays, is missing",
    ),
]


@pytest.mark.parametrize(("files", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_file_that_would_be_misread_is_refused(tmp_path, files, cause):
    with pytest.raises((FormatError, ValueError), match=cause):
        assemble(content(written(tmp_path, files)), None)


def test_a_reader_that_runs_out_of_memory_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("meshes.formats.medit.read", lambda _: np.empty(2**60, np.uint8))
    with pytest.raises(FormatError, match="more data than this machine can hold"):
        content(tmp_path / "a.mesh", MEDIT)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (MEDIT + "Triangles 1\n1 2 3 5\nEnd", "has no tagged cells of dimension 1"),
        (MEDIT.replace("3 0 0", "2 0 0") + "Edges 1\n1 2 5\nEnd", "its facets' nodes are not the"),
    ],
    ids=range(2),
)
def test_a_facet_file_must_fit_its_mesh(tmp_path, monkeypatch, second, cause):
    monkeypatch.setattr(reading, "parse", content)
    first = written(tmp_path, {"a.mesh": MEDIT + "Triangles 1\n1 2 3 0\nEnd", "b.mesh": second})
    with pytest.raises(meshes.MeshError, match=f"b.mesh: {cause}"):
        meshes.read(first, facets=tmp_path / "b.mesh")


def triangles(points, cells):
    return Content(np.array(points, float), [Block("triangle", np.array(cells))])


def test_a_seam_and_a_tiny_fold_get_warnings_but_an_overlap_is_refused():
    seam = triangles([[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [3, 4, 5]])
    assemble(seam, None)
    assert seam.warnings == ["2 nodes lie on others; cells are not joined there"]

    # The second cell lies on the first, and the third is far larger than both.
    fold = triangles(
        [[0, 0], [1, 0], [0, 1], [0.2, 0.2], [-99, 0], [0, -99]], [[0, 1, 2], [1, 2, 3], [0, 4, 5]]
    )
    assemble(fold, None)
    assert "cells fold over their neighbours at 1 facets" in fold.warnings[0]

    overlap = triangles([[0, 0], [1, 0], [0, 1], [1, 1], [0, -1]], [[0, 1, n] for n in (2, 3, 4)])
    with pytest.raises(meshes.MeshError, match="1 facets belong to more than two cells"):
        assemble(overlap, None)


def test_the_parts_come_from_the_likeliest_array_of_single_numbers():
    arrays = {"colour": np.array([3]), "tag": np.array([7]), "region_normal": np.array([[0, -1]])}
    edge = Block("line", np.array([[0, 1]]), arrays=arrays)
    found = Content(CORNERS, [Block("triangle", np.array([[0, 1, 2]])), edge])
    assert set(assemble(found, None).boundary_names) == {"7"}
    assert found.warnings == ["the parts are from the array 'tag', not 'colour'"]


def test_cells_are_told_apart_among_millions_of_nodes():
    """With these nodes as digits, the first two rows differ by 2^64."""
    rows = np.array([[0, 5, 6], [2**20, 5, 6], [0, 5, 6], [2**22 - 1, 0, 0]])
    assert numbered(rows).tolist() == [0, 1, 0, 2]
