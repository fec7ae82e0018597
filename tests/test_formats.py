"""Every listed format reads back whole, and a file that is cut off or damaged never in part."""

import gzip
import re

import numpy as np
import pytest
from support import WORLD
from writers import FORMATS, PARTS, REGIONS, Sample

import meshes
from meshes import child, formats, reading
from meshes.geometry import facet_points, volumes
from meshes.parallel import extrema, on_root


def size(domain, region=None):
    return WORLD.allreduce(volumes(domain)[domain.cells_in(region)].sum())


def area(domain, part):
    corners = facet_points(domain, domain.facets_in(part))
    edges = corners[:, 1:] - corners[:, :1]
    return WORLD.allreduce(np.sqrt(np.linalg.det(edges @ edges.mT)).sum()) / (domain.dim - 1)


@pytest.fixture
def in_this_process(monkeypatch):
    """To save the child's start, where no library of the format could crash."""

    def in_child(_, path, module, *more, patience):
        try:
            return formats.parse(path, module, *more)
        except Exception as error:
            raise child.ChildError(*child.described(error)) from None

    def choose(path):
        if formats.identify(path).module not in ("msh", "vtk", "med", "xdmf", "exodus"):
            monkeypatch.setattr(formats, "limit_memory", lambda: None)
            monkeypatch.setattr(reading, "in_child", in_child)
        return reading.in_child is in_child

    return choose


CASES = [(name, dim) for name in FORMATS for dim in (2, 3) if (name, dim) != ("elem_a.dat", 2)]


@pytest.mark.parametrize(("name", "dim"), CASES if WORLD.size == 1 else CASES[1::8])
def test_a_mesh_reads_back_with_its_names(folder, name, dim, caplog, in_this_process):
    (write, regions, parts), sample = FORMATS[name], Sample.of(dim)
    on_root(WORLD, lambda: write(sample, folder / name))
    in_this_process(folder / name)
    domain = meshes.read(folder / name)
    assert (domain.num_cells, domain.num_vertices) == (len(sample.cells), len(sample.points))
    assert size(domain) == pytest.approx(1, rel=1e-12) and not caplog.text
    for tag, title in REGIONS.items() if regions else ():
        assert size(domain, title if regions is str else tag) == pytest.approx(sample.size(tag))
    for tag, title in PARTS.items() if parts else ():
        assert area(domain, title if parts is str else tag) == pytest.approx(tag - 2)
    if not regions:  # they are given by node
        assert size(domain, 2) == pytest.approx(0.4, abs=0.11)
    if re.search("nirfast|toast|elem_|iso2", name):
        found = [
            extrema(WORLD, domain.array(key).x.array)[1] for key in ("mua", "musp", "kappa", "ri")
        ]
        assert found == pytest.approx([0.02, 1, 1 / 3.06, 1.37])


def spoilt(content, random, kind):
    """Cut short, with a stretch of zeros, or with a stretch missing."""
    start = int(random.integers(len(content) // 20, len(content)))
    end = start + int(random.integers(20, 200))
    return (
        content[:start] + [b"", bytes(len(content[start:end])) + content[end:], content[end:]][kind]
    )


@pytest.mark.serial
@pytest.mark.parametrize("name", FORMATS)
def test_a_spoilt_file_gives_the_whole_mesh_or_a_message(tmp_path, name, in_this_process):
    sample, random = Sample.of(3), np.random.default_rng(len(name))
    FORMATS[name][0](sample, tmp_path / name)
    attempts = 30 if in_this_process(tmp_path / name) else 3
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    for attempt in range(attempts):
        file = files[random.integers(len(files))]
        whole = file.read_bytes()
        file.write_bytes(spoilt(whole, random, attempt % 3))
        try:
            domain = meshes.read(tmp_path / name)
        except meshes.MeshError as error:
            assert "\n" not in str(error) and name in str(error)
        else:
            assert domain.num_cells == len(sample.cells), (file.name, attempt)
        file.write_bytes(whole)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.geo", b'SystemCall "touch x";', "never run here. Mesh it first: gmsh -3 a.geo"),
        ("a.msh", b'SystemCall "touch x";', "does not fit its ending"),
        ("a.xyz", b"1 2 3", "neither its content nor its ending is known"),
        (
            "a.inp",
            b"*Node\n1,0,0\n*Element, type=C3D8R\n1,1,1,1,1,1,1,1,1\n",
            "as Abaqus: .*hexahedron",
        ),
        ("a.inp", b"*Node\n1,0,0\n*Element, type=CPS3\n1,1,2,3\n", "refers to node 2"),
        ("a.ele", b"1 3 0\n1 1 2 3\n", "the file a.node, which belongs to it, is missing"),
        (
            "a.msh",
            b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 9999999999 1 1\n$EndElements",
            "limit of 4 GB",
        ),
        (
            "a.vtk",
            b"# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\n"
            b"POINTS 99999999 float\n",
            "far more data",
        ),
        (
            "a.xdmf",
            b'<Xdmf><Domain><Grid><Geometry><DataItem Dimensions="9999999999 3" Format="HDF">'
            b"a.h5:/x</DataItem></Geometry></Grid></Domain></Xdmf>",
            "limit of 4 GB",
        ),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_gets_its_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(meshes.MeshError, match=message):
        meshes.read(tmp_path / name)


@pytest.mark.serial
def test_a_packed_file_is_measured_before_it_is_held(tmp_path, monkeypatch):
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress(b"<dolfin>" + bytes(10**6)))
    monkeypatch.setattr(formats.files, "MAX_BYTES", 10**5)
    with pytest.raises(formats.FormatError, match="unpacks to more"):
        formats.files.read_bytes(tmp_path / "a.xml.gz")
