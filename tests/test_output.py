"""What `solve` writes, read back as other programs read it."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, irregular

from paper_problems import ControlConstrained
from paper_problems.model.data import evaluated
from paper_problems.report.paraview import write_fields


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
    assert np.abs(
        grid.compute_cell_sizes()[("Length", "Area", "Volume")[dim - 1]]
    ).sum() == pytest.approx(1)


def test_a_script_saves_and_plots_its_solution(folder):
    solution = ControlConstrained(irregular(2, 4), "x - y", weight=1e-3, upper=2).solve()
    solution.save(folder / "new", pictures=False)
    summary = json.loads((folder / "new/summary.json").read_text())
    assert summary["objective"] == solution.objective and summary["figures"] == []
    assert (folder / "new/fields/control.pvd").exists() and not list(folder.glob("new/*.png"))
    assert f"{solution.objective:.6g}" in (folder / "new/summary.html").read_text()

    pictures = solution.plot()
    assert list(pictures) == ["solution"] * (WORLD.rank == 0)
    for image in pictures.values():
        red, _, blue = np.asarray(image.convert("RGB"), int).T
        # The target has both signs, and so both ends of the diverging map.
        assert (red - blue > 60).mean() > 0.01 and (blue - red > 60).mean() > 0.01
