"""Each kind of picture shows the right values in the right places."""

import base64
import io
import re
from ctypes.util import find_library

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image
from scipy.ndimage import binary_fill_holes

import meshes
from meshes.geometry import midpoints
from paper_problems.model.data import cellwise
from paper_problems.output import drawing, fields
from paper_problems.output.figures import Curve, Dots, Plot, on_one_scale
from paper_problems.output.panels import canvas_of
from paper_problems.output.results import Pictures
from paper_problems.output.scales import colour_scale

pytestmark = pytest.mark.serial
VIRIDIS = colormaps["viridis"]


def axes_of(panel):
    return canvas_of([panel]).axes[0]


@pytest.fixture(scope="module")
def bodies(tmp_path_factory):
    """Pictures of the unit cube as (row, column, colour), without their titles and colour bars."""
    if not (find_library("OSMesa") or find_library("EGL")):
        pytest.skip("without OSMesa or EGL, VTK may have no way to draw")
    cube = meshes.cube(4)
    view = fields.View(cube)
    centres = midpoints(cube)
    core = cellwise(cube, np.abs(centres - 0.5).max(axis=1) < 0.25)
    is_high = cellwise(cube, centres[:, 2] > 0.5)
    sides = [fields.on_facets("", cube, is_high, cube.facets_in(side)) for side in ("xmax", "ymin")]
    figures = {
        "core": [view.panel("", core, outline=core)],
        "mesh": [view.panel("")],
        "uncut": [fields.View(cube, cut=-1).panel("", is_high)],
        "xmax": sides[:1],
        "ymin": sides[1:],
    }
    folder = tmp_path_factory.mktemp("bodies")
    with drawing.prepared(3):
        names = drawing.draw(figures, folder)
    assert len(names) == len(figures)
    return {
        name: np.asarray(Image.open(folder / f"{name}.png").convert("RGB"), int)[60:500]
        for name in figures
    }


def ends_of_the_scale(picture):
    """The (row, column) of the purple pixels, and of the yellow ones, under any lighting."""
    red, green, blue = np.moveaxis(picture, 2, 0)
    is_purple = (green < 10) & (red > 30) & (blue > red)
    is_yellow = (blue < 60) & (red > 120) & (green > 120)
    return np.argwhere(is_purple), np.argwhere(is_yellow)


def test_a_body_is_cut_open_to_show_its_core_with_an_outline(bodies):
    """The core is a quarter of the cut, beside which some of the top and of one side are seen."""
    outside, core = ends_of_the_scale(bodies["core"])
    assert 0.15 < len(core) / (len(core) + len(outside)) < 0.25
    assert core.mean(axis=0) == pytest.approx(outside.mean(axis=0), abs=50)

    # The outline closes around the core, although its function jumps between the cells.
    is_black = bodies["core"].max(axis=2) < 30
    assert binary_fill_holes(is_black)[tuple(core.T)].all()


@pytest.mark.parametrize("name", ["xmax", "ymin", "uncut"])
def test_a_surface_faces_the_viewer_and_stands_upright(bodies, name):
    low, high = ends_of_the_scale(bodies[name])
    assert min(len(low), len(high)) > 15_000
    assert high[:, 0].mean() < low[:, 0].mean() - 80


def test_a_bodys_mesh_is_pale_with_dark_edges(bodies):
    red, _, blue = np.moveaxis(bodies["mesh"], 2, 0)
    is_face = (blue - red > 10) & (red > 120)
    is_edge = (blue - red > 40) & (red < 80)
    assert is_face.sum() > 5 * is_edge.sum() > 5000


def test_a_cut_through_a_body_marks_its_point():
    across_z, across_y, across_x = fields.cuts("f", meshes.cube(2), "x + 2 * z", [0.1, 0.2, 0.3])
    assert np.nanmean(across_z.values) == pytest.approx(0.5 + 0.6, abs=0.01)
    assert np.nanmean(across_x.values) == pytest.approx(0.1 + 1, abs=0.01)
    axes = axes_of(across_y)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "z")
    assert axes.lines[0].get_xydata().tolist() == [[0.1, 0.3]]


def test_a_profile_keeps_a_jump_sharp_and_marks_where_a_bound_holds():
    line = meshes.interval(2)
    is_right = midpoints(line)[:, 0] > 0.5
    view = fields.View(line)
    step = cellwise(line, np.where(is_right, 1, 3))
    panel = view.panel("u", step, outline=cellwise(line, is_right), outlined="at a bound")
    panel, _ = on_one_scale(panel, view.panel("other", 10))
    axes = axes_of(panel)
    whole, marked = axes.lines
    assert whole.get_xydata().tolist() == [[0, 3], [0.5, 3], [0.5, 1], [1, 1]]
    np.testing.assert_equal(marked.get_ydata(), [np.nan, np.nan, 1, 1])
    assert marked.get_label() == "at a bound"
    assert axes.get_ylim()[1] >= 10


def test_a_mesh_of_intervals_is_shown_by_its_cells_sizes():
    line = meshes.interval(2)
    line = meshes.refine(line, midpoints(line)[:, 0] < 0.5)
    (dots,) = axes_of(fields.gather("mesh", line)).lines
    assert sorted(dots.get_xydata().tolist()) == [[0.125, 0.25], [0.375, 0.25], [0.75, 0.5]]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_detectors_are_dots_and_those_set_aside_are_crosses(dim):
    positions = np.array([[0, 1, 2], [3, 4, 5], [6, 8, 7.0]])
    if dim == 1:
        positions[:, 1] = 0
    given = positions[:, :dim]
    axes = axes_of(Dots(title="", positions=given[:2], values=np.array([1, 5]), crosses=given[2:]))
    dots, crosses = axes.collections
    assert dots.get_offsets().tolist() == positions[:2, :2].tolist()
    assert crosses.get_offsets().tolist() == positions[2:, :2].tolist()
    assert (axes.name == "3d") == (dim == 3)
    if dim < 3:
        assert dots.get_facecolor() == pytest.approx(VIRIDIS([0.0, 1.0]))


def test_a_mesh_too_fine_for_its_edges_is_coloured_by_their_lengths(monkeypatch):
    monkeypatch.setattr(fields, "_MOST_TRIANGLES_WITH_EDGES", 7)
    square = meshes.square(2)
    square = meshes.refine(square, midpoints(square).sum(axis=1) < 0.6)
    panel = fields.gather("mesh", square)
    assert panel.edges is None
    assert axes_of(panel).get_title() == "mesh: longest edges"
    # The diagonals are halved in the corner. The scale is logarithmic.
    lengths = np.array([0.25, 0.125**0.5, 0.5]) * 2**0.5
    assert np.asarray(colour_scale(panel).norm(lengths)) == pytest.approx([0, 0.5, 1])


@pytest.mark.parametrize(
    ("values", "limits"), [([300, 300 + 1e-12], (285, 315)), ([0, 0], (-1, 1)), ([np.nan], (-1, 1))]
)
def test_a_constant_lies_in_the_middle_of_its_scale(values, limits):
    panel = Dots(title="", positions=np.zeros((len(values), 2)), values=np.array(values))
    assert colour_scale(panel).get_clim() == pytest.approx(limits)


def test_a_notebook_shows_all_pictures():
    pictures = Pictures(a=Image.new("L", (1, 1), 7), b=Image.new("L", (1, 1), 9))
    sources = re.findall('<img src="data:image/png;base64,(.*?)">', pictures._repr_html_())
    shown = [Image.open(io.BytesIO(base64.b64decode(source))) for source in sources]
    assert [image.getpixel((0, 0)) for image in shown] == [7, 9]


def test_a_picture_is_drawn_after_ctrl_c_has_ended_the_waiting_process(tmp_path):
    with drawing.prepared(1):
        (child,) = drawing._waiting
        child.kill()
        child.wait()
        plot = Plot("A line", "x", "y", [Curve("line", [1, 2], [1, 2])])
        assert drawing.draw({"line": plot}, tmp_path) == ["line.png"]


def test_a_run_that_fails_ends_its_drawing_process():
    with pytest.raises(ZeroDivisionError), drawing.prepared(2):
        (child,) = drawing._waiting
        raise ZeroDivisionError
    assert child.returncode < 0


def test_a_picture_that_cannot_be_drawn_gets_a_warning(tmp_path, monkeypatch, caplog):
    (tmp_path / "matplotlib.py").write_text("raise SystemExit('no window')")
    monkeypatch.syspath_prepend(tmp_path)
    assert drawing.draw({"a": []}, tmp_path) == []
    assert "a picture could not be drawn (no window). The numbers are saved" in caplog.text
