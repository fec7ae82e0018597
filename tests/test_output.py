"""What `solve` writes, read back as other programs read it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, irregular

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
