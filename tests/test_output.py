"""What `solve` writes, read back as other programs read it."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, irregular, solve_text

import meshes
from paper_problems import ControlConstrained, SourceRecovery
from paper_problems.model.cell_functions import evaluated
from paper_problems.output.files import distinct_stems, write_text
from paper_problems.output.pages import write_case_page
from paper_problems.output.paraview import write_fields
from paper_problems.output.terminal import progress, show_summary
from paper_problems.solvers.assembly import integrate


@pytest.mark.parametrize(
    ("dim", "element"),
    [
        (1, ("Lagrange", 1)),
        (2, ("DG", 2)),
        (2, ("DG", 0, (2, 2))),
        (2, ("RT", 2)),
        (3, ("DG", 1)),
        (3, ("DG", 0, (3,))),
    ],
)
def test_vtk_reads_the_fields(folder, dim, element):
    import pyvista

    domain = irregular(dim, 2)
    space, x = fem.functionspace(domain.mesh, element), ufl.SpatialCoordinate(domain.mesh)
    shape = fem.Function(space).ufl_shape
    factors = 1 + np.arange(np.prod(shape)).reshape(shape)
    write_fields(
        domain,
        {
            "f": evaluated(
                ufl.as_tensor(factors.tolist()) * x[0] if shape else x[0], domain, space, "f"
            )
        },
        folder,
    )
    WORLD.Barrier()
    grid = pyvista.read(folder / "f.pvd")[0]
    places = (grid if element[1] else grid.cell_centers()).points
    expected = np.pad(factors, [(0, 3 - size) for size in shape]) if shape else factors
    assert np.ravel(grid["f"]) == pytest.approx(np.outer(places[:, 0], expected).ravel())
    # VTK's volumes have a sign.
    sizes = grid.integrate_data()[("Length", "Area", "Volume")[dim - 1]]
    assert sizes == pytest.approx(1)


@pytest.mark.parametrize(
    ("dim", "element"), [(2, ("DG", 2)), (3, ("Lagrange", 1)), (3, ("DG", 1)), (3, ("DG", 0))]
)
def test_cells_are_turned_with_their_values(folder, dim, element):
    import pyvista

    domain = irregular(dim, 2)
    space, x = fem.functionspace(domain.mesh, element), ufl.SpatialCoordinate(domain.mesh)
    write_fields(domain, {"f": evaluated(1 + x[0] + 2 * x[1], domain, space, "f")}, folder)
    WORLD.Barrier()
    assert pyvista.read(folder / "f.pvd")[0].integrate_data()["f"] == pytest.approx(2.5)
    again = meshes.read(folder / "f.pvd")
    assert integrate(again.array("f") * ufl.dx) == pytest.approx(2.5)


def test_names_that_would_share_a_file_get_their_own():
    names = ["<600", ">600", "Red", "red", "580", "a-b", "_600_1"]
    stems = ["_600_1_1", "_600_2", "Red_3", "red_4", "580", "a_b", "_600_1"]
    assert distinct_stems(names) == stems


@pytest.mark.parametrize("is_on", [True, False])
def test_petscs_monitors_are_switched_by_true_and_false(folder, no_pictures, capfd, is_on):
    text = 'problem = "control-constrained"\nmesh = { shape = "square", cells = 4 }\n'
    text += "data = { target = 2, weight = 1, upper = 0 }\n"
    summary = solve_text(folder, text + f"solver.petsc.snes_monitor = {str(is_on).lower()}")
    assert ("SNES Function norm" in capfd.readouterr().out) == (is_on and WORLD.rank == 0)
    assert not summary["warnings"]


def test_a_script_saves_and_plots_its_solution(folder):
    solution = ControlConstrained(irregular(2, 4), "x - y", weight=1e-3, upper=2).solve()
    solution.save(folder / "new", pictures=False)
    summary = json.loads((folder / "new/summary.json").read_text())
    assert summary["objective"] == solution.objective and summary["figures"] == []
    assert (folder / "new/fields/control.pvd").exists() and not list(folder.glob("new/*.png"))
    assert f"{solution.objective:.6g}" in (folder / "new/summary.html").read_text("utf-8")

    pictures = solution.plot()
    assert list(pictures) == ["solution"] * (WORLD.rank == 0)
    for image in pictures.values():
        red, _, blue = np.asarray(image.convert("RGB"), int).T
        # The target has both signs, and so both ends of the diverging map.
        assert (red - blue > 60).mean() > 0.01 and (blue - red > 60).mean() > 0.01


def test_each_band_gets_its_own_file(folder):
    import pyvista

    domain = irregular(2, 4)
    detectors = np.array([[0, 0.5, 1, 3], [1, 0.5, 1, 3], [0.5, 0, 1, 3]])
    bands = {"<600": 0.25, ">600": 0.75}
    problem = SourceRecovery(domain, detectors=detectors, bands=bands, absorption=1, weight=1e-3)
    solution = problem.solve()
    solution.save(folder, pictures=False)
    names = ("state__600_1", "state__600_2")
    weak, strong = (pyvista.read(folder / f"fields/{name}.pvd")[0][name] for name in names)
    assert weak.min() > 0 and strong == pytest.approx(3 * weak)


@pytest.mark.serial
@pytest.mark.parametrize("added", [{}, {"solver": "active-set"}])
def test_one_line_names_the_solver_or_else_the_method(tmp_path, capsys, added):
    stored = Path(__file__).parent / "fixtures/format-1/version-0.2.0/cases/state-constrained.json"
    summary = json.loads(stored.read_text()) | added
    name = added.get("solver", summary["method"])
    text = f"{name}, converged; iterations {summary['iterations']}"

    show_summary(summary, tmp_path)
    lines = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()]
    assert [line for line in lines if line[0] == "solver"] == [["solver", text]]

    write_case_page(summary, tmp_path)
    page = (tmp_path / "summary.html").read_text()
    assert page.count("<dt>solver</dt>") == 1
    assert f"<dt>solver</dt><dd>{text}</dd>" in page


@pytest.mark.serial
def test_on_a_terminal_progress_rewrites_one_line_and_warnings_stay(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "8")
    log = logging.getLogger("paper_problems")
    with progress(True):
        log.info("level 1 of 9")
        log.warning("too coarse")
    erase = "\r\x1b[K"
    assert capsys.readouterr().err == f"{erase}level 1{erase}warning: too coarse\n{erase}"


@pytest.mark.serial
def test_a_thread_may_write_results(tmp_path):
    """It may not set the handler that defers SIGTERM."""
    with ThreadPoolExecutor() as pool:
        pool.submit(write_text, tmp_path / "a.txt", "whole").result()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]
