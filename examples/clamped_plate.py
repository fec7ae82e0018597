"""A clamped unit square under a uniform load: Δ²w = 1, with w = ∂w/∂n = 0 on the boundary."""

import meshes
from forms.morley import Morley
from meshes.parallel import extrema

from ufl import TestFunction, TrialFunction, dx, grad, inner  # isort: skip

domain = meshes.square(64)
morley = Morley(domain.mesh)
w = TrialFunction(morley.space)
v = TestFunction(morley.space)
deflection = morley.solve(inner(grad(grad(w)), grad(grad(v))) * dx, v * dx, clamped=True)

_, largest = extrema(domain.comm, deflection.x.array)
if domain.comm.rank == 0:
    print(f"largest deflection {largest:.6f}; the series solution has 0.001265")
