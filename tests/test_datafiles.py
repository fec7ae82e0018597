import itertools
import struct
import zlib
from unittest.mock import Mock

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from paper_problems import InputError
from paper_problems.cases import datafiles, interpolation, workbooks
from paper_problems.cases.tables import Samples, Table

pytestmark = pytest.mark.serial
NUMBERS = st.floats(-1e9, 1e9)


def parse_table(text, dim, column=None):
    return Table.of_text(text, dim).valid().samples(dim, column)


@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=6),
    order=st.permutations(range(3)),
    names=st.sampled_from([("x", "y", "value"), ("X", "Y", "VALUE"), ('"x"', '"y"', "T°")]),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Messung vom 3. März, Maus 7", ""], ["sep=;"], ["# x in mm"]]),
)
def test_a_table_reads_the_same_however_it_is_saved(
    tmp_path_factory, rows, order, names, style, encoding, newline, title
):
    delimiter, mark = style
    rows = [*rows, (0.5, 0.25, 0.75)]  # tells the decimal mark
    cells = [names, *([repr(number).replace(".", mark) for number in row] for row in rows)]
    lines = [delimiter.join(row[i] for i in order) for row in cells]
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_bytes(newline.join([*title, *lines, delimiter * 2]).encode(encoding))
    samples = datafiles.read_datafile(path, 2)
    assert np.array_equal(np.column_stack([samples.points, samples.values]), rows)


@given(st.text('xyvalue019.,;\t\n"# e-', max_size=60))
def test_any_text_is_a_table_or_bad_input(text):
    try:
        samples = parse_table("x;y;value\n" * (len(text) % 2) + text, 2)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert samples.points.shape == (len(samples.values), 2)


@pytest.mark.parametrize(
    "text",
    [
        "1,2,1234.5",
        "# x y z value\n1 2 0 1.2345D+03",
        'x (mm),y (mm),id,value\nmm,mm,,W\n1,2,a,"1,234.5"',
        "y;x;value\n2;1;1.234,5",
        '"T","vtkOriginalPointIds","Points:0","Points:1","Points:2"\n1234.5,7,1,2,0',
        "No.,x,y,T\n17,1,2,1234.5",
        "% Model: a.mph\n% x      y      T (K) @ t=0.5\n1      2      1234.5",
    ],
)
def test_other_layouts(text):
    samples = parse_table(text, 2)
    assert [*samples.points[0], *samples.values] == [1, 2, 1234.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y;value\n1;2;1,234", "line 2.*decimals or thousands"),
        ("x;y;value\n0,5;2;1.234", "line 2.*decimals or thousands"),
        ("x,y,value\n0,5,0,5,1,5", "line 2 has 6 cells"),
        ("x,y,value\n1,2,3\n\n1,3,NaN", "line 4, column value: 'nan' is not a number"),
        ("x,y,value\n1,2,NaN\n1,3,3", "line 2, column value"),
        ("x,y,value\n#DIV/0!,2,3\n1,2,3", "line 2, column x"),
        ("x,y,value\n1,,3", "line 2, column y: is empty"),
        ("x,y,a,b\n1,2,3,4", "no column 'value'"),
        ("x,value\n1,2", "no column 'y'"),
        ("x,y,z,value\n1,2,3,4\n1,2,4,4", "z varies"),
        ("value,east,north\n1,2,3", "name the columns"),
        ("x,y,value\n", "no rows"),
        ("fixed\nnum x y\n1 0 0.5\n2 0.5 0", "running number \\(num\\), but no readings"),
        ("Messung,x,y\n1,0,0.5\n2,0.5,0\n3,1,1", "running number"),
        ("1 0 0.5\n2 0.5 0\n3 1 0.5\n4 0.5 1", "first column is a running number"),
        ("x y my value\n1 2 3", "names 4 columns for 3"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text, 2)


def test_numpy_files(tmp_path):
    table = np.random.default_rng(1).random((20, 3))
    np.save(tmp_path / "a.npy", table)
    np.savez(tmp_path / "b.npz", X=table[:, 0], value=table[:, 2], y=table[:, 1])
    np.savez(tmp_path / "c.npz", points=table[:, :2], values=table[:, 2])
    for name in ("a.npy", "b.npz", "c.npz"):
        samples = datafiles.read_datafile(tmp_path / name, 2)
        assert np.array_equal(np.column_stack([samples.points, samples.values]), table)
    np.save(tmp_path / "d.npy", np.array([print]))
    with pytest.raises(InputError, match="cannot be read"):
        datafiles.read_datafile(tmp_path / "d.npy", 2)


def test_a_picture_stands_upright(tmp_path):
    Image.fromarray(np.array([[255, 0, 0], [0, 0, 51]], np.uint8)).save(tmp_path / "a.png")
    grid = datafiles.read_datafile(tmp_path / "a.png", 2)
    value = interpolation.pixels(grid, np.array([0, 0]), np.array([3, 1]))
    assert value(np.array([[0.5, 0.9], [0.5, 0.1], [3, 0]])) == pytest.approx([1, 0, 0.2])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("scattered", [0, 30])
def test_linear_data_are_interpolated_exactly(dim, scattered):
    random, slope = np.random.default_rng(dim), np.array([1, -2, 3])[:dim]
    points = np.vstack([np.indices((2,) * dim).reshape(dim, -1).T, random.random((scattered, dim))])
    points, x = random.permutation(points), random.random((50, dim))
    assert interpolation.in_volume(Samples(points, points @ slope))(x) == pytest.approx(x @ slope)


@pytest.mark.parametrize("gap", [1e-16, 1e-12, 1e-7, 1e-3])
@pytest.mark.parametrize("dim", [2, 3])
def test_surface_samples_that_nearly_repeat_do_not_ring(dim, gap):
    """A globe repeats its poles and its date line. Here each sample has a noisy twin too."""
    random = np.random.default_rng(0)
    longitude, latitude = np.radians(
        np.meshgrid(np.arange(0, 361, 15), np.arange(-90, 91, 15) if dim == 3 else 0)
    )
    ring = np.cos(latitude)
    points = np.dstack(
        [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    ).reshape(-1, 3)[:, :dim]
    points = np.vstack([points, points + gap * random.standard_normal(points.shape)])
    spline = interpolation.on_surface(
        Samples(points, 2 + points[:, 0] + random.uniform(-0.02, 0.02, len(points)))
    )
    probes = random.standard_normal((2000, dim))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    assert spline(probes) == pytest.approx(2 + probes[:, 0], abs=0.04)


def test_samples_in_map_coordinates_are_all_used():
    points, values = np.hsplit(np.random.default_rng(0).random((500, 3)), [2])
    points = 10 * points + [4e5, 5e6]
    assert interpolation.in_volume(Samples(points, values[:, 0]))(points) == pytest.approx(
        values[:, 0]
    )


@pytest.mark.parametrize(
    "header",
    [
        "% x      y      T (K)      p (dB) @ freq=100      p (dB) @ freq=500",
        "% x y T (K) p (dB) @ freq=100 p (dB) @ freq=500",
        "% x,y,T (K) @ t=0, a=1,p (dB) @ freq=100,p (dB) @ freq=500",
    ],
)
def test_comsols_names_hold_spaces(header):
    row = "0,0,2,4,10" if "x,y" in header else "0 0 2 4 10"
    found = [
        parse_table(f"% Nodes: 1\n{header}\n{row}", 2, f"p (dB) @ freq={f}") for f in (100, 500)
    ]
    assert [samples.values[0] for samples in found] == [4, 10]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes of 3 March"
    sheet = book.create_sheet("data")
    for row in (
        [None, "Mouse 7"],
        [],
        [None, "Y (mm)", "X (mm)", "T"],
        [None, 2, "1,5", 1.234],
        [None, 1e-9, 3, 1000],
    ):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    samples = datafiles.read_datafile(tmp_path / "a.xlsx", 2)
    assert np.column_stack([samples.points, samples.values]).tolist() == [
        [1.5, 2, 1.234],
        [3, 1e-9, 1000],
    ]
    book.copy_worksheet(sheet)["D4"] = "=1+1"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="Name one with sheet"):
        datafiles.read_datafile(tmp_path / "a.xlsx", 2)
    with pytest.raises(InputError, match="line 4, column t: is empty"):
        datafiles.read_datafile(tmp_path / "a.xlsx", 2, sheet="data Copy")


GREYS = np.array([[0, 0.2, 1], [0.4, 0.6, 0.8]])


def shown(path):
    return datafiles.read_datafile(path, 2).T[::-1]


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_once(tmp_path, orientation, compression):
    stored = (GREYS.T if orientation > 4 else GREYS)[
        :: -1 if orientation in (3, 4, 6, 7) else 1, :: -1 if orientation in (2, 3, 7, 8) else 1
    ]
    picture = Image.fromarray(np.rint(255 * stored).astype(np.uint8))
    picture.save(tmp_path / "a.tif", tiffinfo={274: orientation}, compression=compression)
    assert shown(tmp_path / "a.tif") == pytest.approx(GREYS)


@pytest.mark.parametrize(
    ("kind", "white_is_zero"), [("u2", 0), ("u2", 1), ("i1", 0), ("i2", 0), ("u4", 0), ("i4", 0)]
)
def test_a_tiffs_integers_run_from_black_to_white(tmp_path, kind, white_is_zero):
    data = np.rint(np.iinfo(kind).max * np.abs(white_is_zero - GREYS)).astype("<" + kind).tobytes()
    tags = {256: 3, 257: 2, 258: 8 * int(kind[1]), 259: 1, 262: 1 - white_is_zero, 273: 8, 278: 2}
    tags |= {279: len(data), 339: 1 + (kind[0] == "i")}
    directory = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    (tmp_path / "a.tif").write_bytes(
        struct.pack("<2sHI", b"II", 42, 8 + len(data))
        + data
        + struct.pack("<H", len(tags))
        + directory
        + bytes(4)
    )
    assert shown(tmp_path / "a.tif") == pytest.approx(GREYS, abs=0.5 / np.iinfo(kind).max)


def test_transparency_at_16_bits_is_white(tmp_path):
    Image.fromarray(np.rint(65535 * GREYS).astype(np.uint16)).save(
        tmp_path / "a.png", transparency=13107
    )
    assert shown(tmp_path / "a.png") == pytest.approx(np.where(GREYS == 0.2, 1, GREYS))


def test_a_cameras_second_picture_is_passed_over(tmp_path):
    first, second = (Image.new("RGB", (8, 8), (grey,) * 3) for grey in (51, 255))
    first.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[second])
    assert shown(tmp_path / "a.jpg") == pytest.approx(0.2, abs=0.01)
    first.copy().save(tmp_path / "a.tif", save_all=True, append_images=[second.copy()])
    with pytest.raises(InputError, match="2 frames"):
        shown(tmp_path / "a.tif")


@pytest.mark.parametrize("blank", ["\f", "\u3000", "\u3000,,"])
def test_a_line_of_any_white_space_is_skipped(blank):
    samples = parse_table(f"x,y,value\n0,0,1\n{blank}\n1,0,2\n0,1,3\n", 2)
    assert samples.values.tolist() == [1, 2, 3]


def test_a_header_may_repeat_where_files_were_joined():
    assert parse_table("x,y,T\n0,0,1\nX,Y,T\n1,0,2\n", 2).values.tolist() == [1, 2]


def test_a_structured_array_has_named_columns(tmp_path):
    np.save(tmp_path / "a.npy", np.array([(7, 2, 1)], [("T", "f8"), ("y", "f4"), ("x", "i4")]))
    samples = datafiles.read_datafile(tmp_path / "a.npy", 2)
    assert [*samples.points[0], *samples.values] == [1, 2, 7]


def test_samples_along_a_slanted_line_are_interpolated_along_it():
    samples = Samples(np.array([[0, 0], [1, 1], [3, 3.0]]), np.array([0, 4, 2.0]))
    value = interpolation.in_volume(samples)
    assert value(np.array([[0.5, 0.5], [2, 2]])) == pytest.approx([2, 3])


CLOUDS = {
    "a.xdmf": '<Xdmf><Domain><Grid><Geometry Type="XY"><DataItem>0 0 3 0 0 4</DataItem></Geometry>'
    '<Attribute Name="T"><DataItem>5 6 7</DataItem></Attribute></Grid></Domain></Xdmf>',
    "a.vtk": "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n"
    "0 0 0 3 0 0 0 4 0\nPOINT_DATA 3\nSCALARS T float\nLOOKUP_TABLE t\n5 6 7\n",
}


@pytest.mark.parametrize("name", CLOUDS)
def test_points_without_cells_are_samples(tmp_path, name):
    (tmp_path / name).write_text(CLOUDS[name])
    samples = datafiles.read_datafile(tmp_path / name, 2)
    assert samples.points.tolist() == [[0, 0], [3, 0], [0, 4]]
    assert samples.values.tolist() == [5, 6, 7]


def test_a_transparent_colour_of_16_bits_is_white(tmp_path):
    """Pillow cannot write such a file."""

    def chunk(kind, data):
        checksum = struct.pack(">I", zlib.crc32(kind + data))
        return struct.pack(">I", len(data)) + kind + data + checksum

    transparent = struct.pack(">3H", 0x1234, 0x5678, 0x9ABC)
    grey = struct.pack(">3H", 0x3333, 0x3333, 0x3333)
    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">2I5B", 2, 1, 16, 2, 0, 0, 0))
        + chunk(b"tRNS", transparent)
        + chunk(b"IDAT", zlib.compress(b"\0" + transparent + grey))
        + chunk(b"IEND", b"")
    )
    assert shown(tmp_path / "a.png").tolist() == [[1, pytest.approx(0.2)]]


def test_a_scanners_smaller_copy_is_passed_over(tmp_path):
    picture = Image.fromarray(np.rint(255 * GREYS).astype(np.uint8))
    picture.save(tmp_path / "a.tif", save_all=True, append_images=[Image.new("L", (1, 1))])
    assert shown(tmp_path / "a.tif") == pytest.approx(GREYS)


def save(path, content):
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif isinstance(content, dict):
        np.savez(path, **content)
    elif content is not None:
        np.save(path, content)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.png", None, "no such file"),
        ("a.ods", b"", "another kind than .xlsx"),
        ("a.vtu", b"", "^cannot be read: it is empty"),
        ("a.pgm", b"P5 13100 13100 255\n", "limit of 170,000,000 pixels"),
        ("a.pgm", b"P5 99999 99999 255\n", "limit of 170,000,000 pixels"),  # beyond Pillow's too
        ("a.csv", "x,y,value".encode("utf-16")[:-1], "is not a text file, or is cut off"),
        ("a.csv", b"x,y,value\n0,\0,1\n", "is not a text file$"),
        ("a.csv", b"x" * 200_000, "is no table: field larger than"),
        ("a.csv", b"1,2\n3,4\n", "2 columns without names; a 2D mesh needs x, y, value"),
        ("a.csv", b"x,y,value,value\n0,0,1,2\n", "two columns 'value'"),
        ("a.csv", b"x;y;T\n0;0;0.5\n1;0;0,5\n", "line 3.*another decimal mark"),
        ("a.csv", b"x,y,T,vtkValidPointMask\n0,0,0,0\n", "vtkValidPointMask is 0 in all"),
        ("a.npy", np.zeros((2, 2, 2)), r"grid of shape \(2, 2, 2\), but the mesh is 2D"),
        ("a.npy", np.diag(np.full(9, np.inf)), "9 values are NaN or infinite"),
        ("a.npy", np.zeros((4, 3), complex), "something else than real numbers"),
        ("a.npy", np.zeros((0, 3)), "has no samples"),
        ("a.npy", np.array([[0, np.inf, 1]]), "1 samples are NaN or infinite"),
        ("a.npz", {"x": [0, 1], "y": [0, 1], "T": [1]}, "columns differ in length"),
        ("a.npz", {"x": [0, 1], "y": [0, 1], "T": [1, 2, 3, np.nan]}, "columns differ in length"),
    ],
    ids=itertools.count(),
)
def test_a_file_without_usable_data_gets_its_cause(tmp_path, name, content, message):
    save(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        datafiles.read_datafile(tmp_path / name, 2)


@pytest.mark.parametrize(
    ("sheet", "limits", "message"),
    [
        ("Data", {}, r"no sheet 'Data' \(it has: Sheet\)"),
        (None, {}, "sheet 'Sheet': has no rows of numbers"),
        (None, {"_MAX_CELLS": 2}, "more than the limit of 2 cells"),
        (None, {"MAX_UNPACKED_MEGABYTES": 0.001}, "unpacks to more than the limit"),
    ],
)
def test_a_workbook_without_usable_data_gets_its_cause(
    tmp_path, monkeypatch, sheet, limits, message
):
    book = openpyxl.Workbook()
    book.active.append(["x", "y", "T"])
    book.save(tmp_path / "a.xlsx")
    for name, limit in limits.items():
        monkeypatch.setattr(workbooks, name, limit)
    with pytest.raises(InputError, match=message):
        datafiles.read_datafile(tmp_path / "a.xlsx", 2, sheet=sheet)


def test_a_file_that_may_not_be_read_says_so(tmp_path, monkeypatch):
    """Permissions would not stop a test that runs as root."""
    (tmp_path / "a.csv").touch()
    refusal = PermissionError(13, "Permission denied")
    monkeypatch.setattr("pathlib.Path.read_bytes", Mock(side_effect=refusal))
    with pytest.raises(InputError, match="cannot be read: Permission denied"):
        datafiles.read_datafile(tmp_path / "a.csv", 2)
