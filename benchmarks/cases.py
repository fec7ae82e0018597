"""Case files for the benchmarks, which the released version can run too."""

#: The peer's problem, in benchmarks/peer_dolfinx_adjoint.py.
HEATER = "weight = 1e-3\nlower = 0\nupper = 5"
DATA = {
    "tracking": 'target = "(x - 0.4)^2 + (y - 0.5)^2 + (Z - 0.5)^2 < 0.09"',
    "source-recovery": 'measured = "1 + x^2 * y / 2"\ndiffusion = "1 + x"\nabsorption = 1\n'
    "weight = 1e-3\nlower = 0",
    "control-constrained": f'target = "x - y + Z"\n{HEATER}',
    "state-constrained": 'target = "sin(2 * pi * x * y) + Z / 2"\nweight = 1e-3\nupper = 0.1',
    "flux-control": 'target = "sin(pi * x) * sin(pi * y) * (1 + Z)"\n'
    'nonlinearity = "10 * u^2"\nweight = 1e-4',
}


def case(problem, dim, cells, *, file=None, refine=0, more="", **changes):
    """On the unit box with `cells` per side, or on the mesh `file`."""
    shape = ("square", "cube")[dim - 2]
    mesh = (
        f'file = "{file}"'
        if file
        else f'shape = "{shape}"\ncells = {cells >> refine}\nrefine = {refine}'
    )
    data = (
        dict(line.split(" = ") for line in DATA[problem].replace("Z", "0z"[dim - 2]).split("\n"))
        | changes
    )
    lines = "\n".join(f"{key} = {value}" for key, value in data.items())
    return f'problem = "{problem}"\n[mesh]\n{mesh}\n[data]\n{lines}\n{more}\n'
