"""The adaptive 3D box target of Langer et al., until the error is below a goal.

usage: mpirun -n RANKS python langer.py GOAL METHOD
"""

import resource
import sys

from mpi4py import MPI

from paper_problems.langer2023.example import example

goal, method = float(sys.argv[1]), sys.argv[2]
solution = example(3, method=method, tolerance=1e-6).adapt(goal=goal)
peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
if MPI.COMM_WORLD.rank == 0:
    print(f"{solution.dofs:9d} vertices  error {solution.error:.6f}\npeak {peak:.2f} GiB")
