"""phantom.toml as a script. It runs alone or under mpirun."""

from pathlib import Path

from paper_problems import SourceRecovery  # first, to set up MPI and BLAS

import numpy as np  # isort: skip
import meshes  # isort: skip

ORGANS = ("muscle", "lung", "heart", "liver")
# The share of the light in each band, by its wavelength in nm.
SHARES = {580: 0.2, 600: 0.3, 620: 0.3, 640: 0.2}
# A row for each band, and a column for each organ. Both are per mm.
ABSORPTION = [
    [0.08, 0.2, 0.12, 0.18],
    [0.04, 0.14, 0.06, 0.11],
    [0.02, 0.1, 0.035, 0.07],
    [0.01, 0.07, 0.02, 0.05],
]
SCATTERING = [
    [0.6, 2.15, 1.15, 0.79],
    [0.56, 2.1, 1.1, 0.76],
    [0.53, 2.05, 1.05, 0.73],
    [0.5, 2, 1, 0.7],
]


def by_band(table: list[list[float]]) -> dict:
    """The table as a coefficient that depends on the band and on the organ."""
    bands = {}
    for band, row in zip(SHARES, table, strict=True):
        bands[band] = dict(zip(ORGANS, row, strict=True))
    return {"bands": bands}


data = Path(__file__).parent / "data"
solution = SourceRecovery(
    meshes.read(data / "body.msh"),
    detectors=np.loadtxt(data / "spectra.csv", delimiter=",", skiprows=1),
    bands=SHARES,
    absorption=by_band(ABSORPTION),
    reduced_scattering=by_band(SCATTERING),
    refractive_index=1.37,
    lower=0,
    weight="auto",
    noise=0.02,
).solve()
if solution.domain.comm.rank == 0:
    for source in solution.sources:
        print(f"power {source.power:.3f}, centre {np.round(source.centre, 2)}")
