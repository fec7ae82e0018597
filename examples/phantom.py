"""phantom.toml as a script. It runs alone or under mpirun."""

from pathlib import Path

from paper_problems import SourceRecovery  # first, to set up MPI and BLAS

import numpy as np  # isort: skip
import meshes  # isort: skip

data = Path(__file__).parent / "data"
solution = SourceRecovery(
    meshes.refine(meshes.read(data / "phantom.msh")),
    detectors=np.loadtxt(data / "readings.csv", delimiter=",", skiprows=1),
    absorption={"muscle": 0.01, "lung": 0.07, "heart": 0.02, "liver": 0.05},
    reduced_scattering={"muscle": 0.5, "lung": 2, "heart": 1, "liver": 0.7},
    region="suspect",
    lower=0,
    weight="auto",
    noise=0.02,
).solve()
if solution.domain.comm.rank == 0:
    print(f"power {solution.power:.3f}, centre {np.round(solution.centre, 2)}")
