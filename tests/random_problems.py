"""Random problems for `OptimalControl`, and a check of their optima that uses none of its solvers.

All data are numbers, NumPy functions, or functions of the state whose numbers are Constants. So any
number of problems share their compiled forms.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve
from support import WORLD, irregular

from paper_problems import OptimalControl
from paper_problems.model.ufl_functions import needs_state
from paper_problems.solvers.assembly import rows_of

CONTROLS = ["everywhere", "control_region", "control_boundary", "control_dirichlet", "actuators"]
OBSERVATIONS = ["target", "boundary_target", "sensors", "flux_target"]
#: The data that may drift in time. Those in one list do so together.
DRIFTING = [
    *([key] for key in ("diffusion", "convection", "source", "dirichlet", "neumann", "robin")),
    *([key] for key in ("target", "boundary_target", "flux_target", "actuators")),
    ["control_lower", "control_upper"],
]
#: A control that all bounds admit.
FIXED = 0.05


@dataclass(frozen=True)
class Frame:
    """Other units, or a mirror. The state becomes `size` y + `offset`, and x becomes 1 − x.

    Attributes:
        stiffness: The factor of the whole equation.
        pace: The factor of all times.
    """

    size: float = 1
    offset: float = 0
    stiffness: float = 1
    is_mirrored: bool = False
    pace: float = 1

    def seen(self, x):
        """The points of the original problem."""
        x = np.array(x)
        if self.is_mirrored:
            x[0] = 1 - x[0]
        return x

    def field(self, function, factor=1, offset=0):
        return lambda x: factor * function(self.seen(x)) + offset

    def vector(self, functions, factor):
        signs = [-1 if self.is_mirrored else 1, 1, 1]
        fields = [self.field(each, factor * signs[axis]) for axis, each in enumerate(functions)]
        return lambda x: np.array([field(x) for field in fields])

    def state(self, function):
        return self.field(function, self.size, self.offset)


ORIGINAL = Frame()


@dataclass(frozen=True)
class RandomProblem:
    """The seed decides all but the state's bounds, which must be feasible."""

    seed: int
    dim: int
    cells: int
    state_bounds: tuple = (None, None)
    is_nonlinear: bool = False
    is_in_time: bool = False

    def build(self, frame=ORIGINAL, comm=WORLD, **changes):
        domain = irregular(self.dim, self.cells, comm)
        if frame.is_mirrored:  # the parts keep their names
            domain.points[:, 0] = 1 - domain.points[:, 0]
        return OptimalControl(domain, **(self.keywords(frame) | changes))

    def keywords(self, frame=ORIGINAL):
        random = np.random.default_rng(self.seed)
        kind = CONTROLS[self.seed % len(CONTROLS)]
        observed = [key for key in OBSERVATIONS if random.random() < 0.4] or ["target"]
        if "flux_target" in observed:  # its misfit alone would grow with the stiffness
            frame = replace(frame, stiffness=1)
        keywords = _equation(random, self.dim, kind, observed, frame)
        keywords |= _observations(random, self.dim, observed, frame)
        keywords |= _control(random, self.dim, kind, frame)
        if self.is_nonlinear:
            keywords |= _nonlinear(np.random.default_rng([self.seed, 2]), keywords, frame)
        if self.is_in_time:
            keywords = _in_time(np.random.default_rng([self.seed, 3]), keywords, frame)
        for key, bound in zip(("state_lower", "state_upper"), self.state_bounds, strict=True):
            if bound is not None:
                keywords[key] = frame.size * bound + frame.offset
        return keywords

    def with_state_bounds(self):
        """Bounds between the state of one admissible control and the optimum without them."""
        random = np.random.default_rng([self.seed, 1])
        has_lower, has_upper = random.random(2) < 0.6
        if not (has_lower or has_upper):
            return self
        # Each rank alone solves so small a problem sooner than all of them together.
        free, pinned = (
            self.build(comm=MPI.COMM_SELF, **limits).solve().details()["state"]
            for limits in ({}, {"control_lower": FIXED, "control_upper": FIXED})
        )
        share = random.uniform(0.2, 0.8)
        lower = pinned["min"] + min(share * (free["min"] - pinned["min"]), -1e-3)
        upper = pinned["max"] + max(share * (free["max"] - pinned["max"]), 1e-3)
        bounds = lower if has_lower else None, upper if has_upper else None
        return replace(self, state_bounds=bounds)


def _wave(random, mean, height):
    numbers = random.uniform(-5, 5, 3)
    phase = random.uniform(0, 6)
    return lambda x: mean + height * np.sin(numbers @ x + phase)


def _equation(random, dim, kind, observed, frame):
    factor = frame.stiffness
    level = 10 ** random.uniform(-2.5, 0.5)
    smooth = _wave(random, level, 0.6 * level)
    contrast = random.choice([0, 0, 1e4]) if "flux_target" not in observed else 0
    reaction = random.choice([0, 2.0])
    source = _wave(random, 0, 1)
    keywords = {
        "diffusion": frame.field(
            lambda x: smooth(x) * (1 + contrast * np.greater(x[0], 0.7)), factor
        ),
        "reaction": factor * reaction,
        "source": frame.field(source, factor * frame.size, factor * reaction * frame.offset),
    }
    if random.random() < 0.5:  # the flow comes in through xmin, where the state has a value
        velocity = [_wave(random, 1.5 if axis == 0 else 0, 0.3) for axis in range(dim)]
        keywords["convection"] = frame.vector(velocity, factor)
    kinds = {"xmin": random.choice(["dirichlet", "robin"])}
    kinds |= {part: random.choice(["dirichlet", "robin", "neumann"]) for part in ("xmax", "rest")}
    if "boundary_target" in observed:  # it would say nothing about given values
        kinds["xmax"] = "neumann"
    if kind in ("control_boundary", "control_dirichlet"):
        part = random.choice(["xmin", "xmax"]).item()
        keywords[kind] = part
        kinds[part] = "robin" if kind == "control_boundary" else None
    if dim == 1:
        del kinds["rest"]
    for part, condition in kinds.items():
        value = frame.state(_wave(random, 0, 0.2))
        inflow = frame.field(_wave(random, 0, 0.3 * level), factor * frame.size)
        pair = {"coefficient": factor * random.uniform(0.5, 4), "value": value}
        if condition:
            datum = {"dirichlet": value, "neumann": inflow, "robin": pair}[condition]
            keywords.setdefault(str(condition), {})[part] = datum
    return keywords


def _of_state(random, frame, mean, height, powers):
    """A wave times a polynomial in the original problem's state, with these coefficients."""
    numbers = random.uniform(-5, 5, 3)
    phase = random.uniform(0, 6)
    if frame.is_mirrored:
        phase += numbers[0]
        numbers[0] *= -1
    polynomial = np.pad(powers, (0, 4 - len(powers)))

    def coefficient(x, state):
        values = [frame.offset, frame.size, mean, height, phase], numbers[: len(x)], polynomial
        scalars, vector, factors = (
            fem.Constant(state.function_space.mesh, np.array(each, float)) for each in values
        )
        offset, size, middle, amplitude, shift = scalars
        original = (state - offset) / size
        wave = middle + amplitude * ufl.sin(ufl.dot(vector, x) + shift)
        return wave * (factors[0] + sum(factors[n] * original**n for n in (1, 2, 3)))

    return coefficient


def _nonlinear(random, linear, frame):
    """Some of the coefficients anew. They are monotone only for large states."""
    factor = 1 if "flux_target" in linear else frame.stiffness
    level = 10 ** random.uniform(-1.5, 0.5)
    chosen = random.permutation(["diffusion", "source", "reaction", "boundary"])
    chosen = chosen[: random.integers(1, 5)]
    keywords = {"diffusion": factor * level}
    if "diffusion" in chosen:
        powers = [1, random.uniform(-1, 1), random.uniform(0.5, 3)]
        keywords["diffusion"] = _of_state(random, frame, factor * level, factor * level / 2, powers)
    if "source" in chosen:
        powers = [random.uniform(-1, 1), 0, random.uniform(-3, 3), -random.uniform(3, 20)]
        size = factor * frame.size * level
        keywords["source"] = _of_state(random, frame, size, size / 2, powers)
        keywords["reaction"] = 0
    if "reaction" in chosen:
        keywords["reaction"] = _of_state(
            random, frame, factor, factor / 2, [1, 0, random.uniform(1, 9)]
        )
    if "boundary" in chosen and "neumann" in linear:
        size = factor * frame.size * level
        keywords["neumann"] = {
            part: _of_state(random, frame, size, size / 2, [0.2, 0, 0, -random.uniform(1, 9)])
            for part in linear["neumann"]
        }
    if "boundary" in chosen and "robin" in linear:
        keywords["robin"] = {
            part: pair | {"coefficient": _of_state(random, frame, factor, 0, [1, 1, 3])}
            for part, pair in linear["robin"].items()
        }
    return keywords


def _in_time(random, stationary, frame):
    """Some data drift through the body. The cost is the original's times the pace, or stays."""
    duration = frame.pace * 10 ** random.uniform(-1.5, 0.5)
    factor = 1 if "flux_target" in stationary else frame.stiffness
    drift = random.uniform(-0.3, 0.3, (3, 1)) / duration

    def drifting(datum):
        if isinstance(datum, dict):
            return {name: drifting(part) for name, part in datum.items()}
        if callable(datum) and not needs_state(datum):
            return lambda x, t: datum(np.array(x) + t * drift)
        return datum

    keywords = dict(stationary)
    for keys in DRIFTING:
        if random.random() < 0.4:
            keywords |= {key: drifting(keywords[key]) for key in keys if key in keywords}
    capacity = frame.field(_wave(random, 1, 0.5), factor * frame.pace)
    keywords |= {
        "duration": duration,
        "steps": int(random.integers(3, 9)),
        "time_scheme": random.choice(["euler", "sdirk2"]).item(),
        "capacity": drifting(capacity) if random.random() < 0.3 else capacity,
        "initial": frame.state(_wave(random, 0, 0.2)),
    }
    if "sensors" in keywords:
        rows = np.tile(keywords["sensors"], (2, 1))
        keywords["sensors"] = np.column_stack([duration * random.random(len(rows)), rows])
    if random.random() < 0.4:
        keywords["final_target"] = frame.state(_wave(random, 0.3, 1))
    if keywords["weight"] == 0:
        reach = 3 * frame.size * factor
        keywords = {"control_lower": -reach, "control_upper": reach} | keywords
    return keywords


def _observations(random, dim, observed, frame):
    positions = random.uniform(0.1, 0.9, (dim, 6))
    readings = frame.size * random.uniform(-1, 1.5, 6) + frame.offset
    keywords = {
        "target": frame.state(_wave(random, 0.3, 1)),
        "boundary_target": {"xmax": frame.state(_wave(random, 0.3, 1))},
        "sensors": np.column_stack([frame.seen(positions).T, readings]),
        "flux_target": frame.vector([_wave(random, 0, 0.5) for _ in range(dim)], frame.size),
    }
    keywords = {key: keywords[key] for key in observed}
    if random.random() < 0.4 and "target" in observed:
        keywords["target_region"] = frame.field(lambda x: np.greater(x[0], 0.37))
    return keywords


def _control(random, dim, kind, frame):
    sets_values = kind == "control_dirichlet"
    size = frame.size * (1 if sets_values else frame.stiffness)
    offset = frame.offset if sets_values else 0
    has_lower, has_upper, has_target, is_sparse, is_linear = random.random(5) < [
        0.6,
        0.6,
        0.3,
        0.5,
        0.3,
    ]
    reach = 10 ** random.uniform(-0.5, 1.5)
    weight = 10 ** random.uniform(-6, -1)
    may_be_free = kind == "actuators" or (has_lower and has_upper)
    is_free = may_be_free and random.random() < 0.35
    keywords = {"weight": 0 if is_free else weight * (frame.size / size) ** 2}
    if has_lower:
        keywords["control_lower"] = size * random.choice([0, -reach]) + offset
    if has_upper:
        varying = frame.field(_wave(random, reach, 0.5 * reach), size, offset)
        keywords["control_upper"] = size * reach + offset if kind == "actuators" else varying
    if has_lower and has_upper and kind != "actuators" and random.random() < 0.4:
        for key in ("control_lower", "control_upper"):
            keywords[key] = _partly_fixed(keywords[key], size * FIXED + offset, frame)
    keywords["control_target"] = size * random.uniform(-1, 1) * int(has_target) + offset
    if is_sparse:
        keywords["sparsity"] = 10 ** random.uniform(-3.5, -1) * frame.size**2 / size
    if kind == "control_region":
        keywords[kind] = frame.field(lambda x: np.less(x[0] + 0.3 * x[1], 0.61))
    if kind == "actuators":
        centres = random.uniform(0.1, 0.9, (random.integers(1, 6), 3)) * (np.arange(3) < dim)
        strengths = random.choice([1, 1, 1e-7], len(centres))
        shapes = [frame.field(_bump(at), each) for at, each in zip(centres, strengths, strict=True)]
        keywords[kind] = {f"lamp {number}": shape for number, shape in enumerate(shapes)}
    elif is_linear:
        keywords["control_space"] = "P1"
    return keywords


def _partly_fixed(bound, value, frame):
    elsewhere = bound if callable(bound) else lambda x: bound
    return lambda x: np.where(np.abs(frame.seen(x)[0] + x[1] - 0.5) < 0.16, value, elsewhere(x))


def _bump(centre):
    return lambda x: np.exp(-20 * np.sum((x - centre[:, None]) ** 2, axis=0))


def _whole(array):
    return np.concatenate(WORLD.allgather(np.array(array)))


def _matrix(matrix):
    return sparse.vstack(WORLD.allgather(rows_of(matrix))).tocsc()


def least_violation(problem):
    """The least t by which the state's bounds must be widened, by SciPy's linear programming."""
    matrices = problem._discretised()[0].p1.problem
    operator = _matrix(matrices.operator.matrix)
    responses = np.linalg.solve(operator.toarray(), _matrix(matrices.coupling).toarray())
    uncontrolled = spsolve(operator, _whole(matrices.load))
    if matrices.origin is not None:
        uncontrolled += _whole(matrices.origin)
    lower, upper = map(_whole, matrices.state_bounds)
    room = np.concatenate([upper - uncontrolled, uncontrolled - lower])
    rows = np.column_stack([np.vstack([responses, -responses]), -np.ones(len(room))])
    box = zip(_whole(matrices.controls.lower), _whole(matrices.controls.upper), strict=True)
    is_bound = np.isfinite(room)
    costs = np.eye(rows.shape[1])[-1]
    return linprog(costs, rows[is_bound], room[is_bound], bounds=[*box, (None, None)]).fun


def _at_unknowns(equation, solution, name):
    """A field of the solution. In time it is NaN at the stages that end no step."""
    owned = equation.p1.states.unknowns.owned
    if not solution.series():
        return _whole(getattr(solution, name).x.array[owned])
    grid = equation.p1.evolution.grid
    values = np.full((len(owned), grid.steps, grid.stages_per_step), np.nan)
    values[:, :, -1] = solution.series()[name].values[1:, owned].T
    return _whole(values.ravel())


def residuals(problem, solution):
    """Those of the optimality conditions, each relative to its terms, by SciPy's solves.

    A nonlinear equation is linearised at the solution. If that solves it, the two have one state.
    """
    equation, _ = problem._discretised()
    unknowns = equation.p1.states.unknowns
    if problem.duration:
        matrices = equation.linearised(equation.state(solution._support.values))
    else:
        matrices = equation.linearised(unknowns.restrict(solution.state.x.array))
    controls = matrices.controls
    operator = _matrix(matrices.operator.matrix)
    coupling = _matrix(matrices.coupling)
    lumped = _whole(controls.lumped)
    control = _whole(solution._support.values)
    multiplier = np.zeros(operator.shape[0])
    if solution.multiplier is not None:
        multiplier = np.nan_to_num(_at_unknowns(equation, solution, "multiplier"))

    state = spsolve(operator, _whole(matrices.load) + coupling @ control)
    if matrices.origin is not None:
        state += _whole(matrices.origin)
    span = np.ptp(state) + 1e-3 * abs(state).max()
    loads = [_matrix(matrices.misfit_matrix) @ state, -_whole(matrices.misfit_vector), multiplier]
    terms = [coupling.T @ spsolve(operator.T, load) for load in loads]
    target = 0 if controls.target is None else _whole(controls.target)
    terms.append(solution.weight * (_matrix(controls.mass) @ (control - target)))
    gradient = sum(terms)

    # The gradient plus a subgradient of the L¹ norm may only push the control against a bound.
    costs = 0 if controls.sparsity is None else _whole(controls.sparsity)
    lower, upper = _whole(controls.lower), _whole(controls.upper)
    rising = gradient + np.where(control < 0, -costs, costs)
    falling = -gradient + np.where(control > 0, -costs, costs)
    descent = np.maximum(-rising * (control < upper), -falling * (control > lower)).clip(0)
    size = sum(np.sqrt(term**2 @ (1 / lumped)) for term in terms)
    found = {
        "state": np.nanmax(abs(state - _at_unknowns(equation, solution, "state"))) / span,
        "gradient": np.sqrt(descent**2 @ (1 / lumped)) / size,
        "control bounds": np.maximum(lower - control, control - upper).max(initial=0),
    }
    if matrices.state_bounds is not None:
        lower, upper = map(_whole, matrices.state_bounds)
        found["state bounds"] = np.maximum(lower - state, state - upper).max(initial=0) / span
        slack = np.select([multiplier > 0, multiplier < 0], [upper - state, state - lower])
        found["complementarity"] = abs(slack).max() / span
    return found
