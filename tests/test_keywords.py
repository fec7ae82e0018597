"""No keyword is ignored: under each discretisation it changes the result, or it is refused.

A few that releases have accepted have nothing to do beside certain others. They get a warning.

Data are numbers wherever possible, since each new formula compiles forms of its own.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytest
from support import irregular

from paper_problems import (
    AccuracyWarning,
    ControlConstrained,
    ConvergenceError,
    FluxControl,
    InputError,
    OptimalControl,
    SourceRecovery,
    StateConstrained,
    Tracking,
)

pytestmark = [
    pytest.mark.usefixtures("no_estimate"),
    pytest.mark.serial,
    pytest.mark.filterwarnings("ignore::paper_problems.AccuracyWarning"),
]

#: A relative change above this is far beyond the default tolerances, which are 1e-8 or less.
MOVED = 1e-5
#: These say how a problem is solved. All others say which discrete problem it is.
SOLVER_KEYWORDS = {"method", "tolerance", "petsc_options", "algorithm", "stopping", "warm_start"}

#: A simple problem of each class. Here `mesh` is the number of cells along a side of the square.
#: It is large enough for the paper's discretisation to be the default.
BASES = {
    OptimalControl: {"mesh": 6, "target": 1, "weight": 1e-2},
    Tracking: {"mesh": 6, "target": 1},
    SourceRecovery: {"mesh": 6, "outgoing": 1, "absorption": 1, "weight": 1e-2},
    ControlConstrained: {"mesh": 12, "target": 1, "weight": 1e-2},
    StateConstrained: {"mesh": 12, "target": 1, "weight": 1e-2},
    FluxControl: {"mesh": 12, "target": "x * (1 - x) * y * (1 - y)", "weight": 1e-2},
}
#: The paper's own discretisation, for the classes that offer `lagrange` beside it.
PAPERS_OWN = {ControlConstrained: "mixed", StateConstrained: "morley", FluxControl: "cell-boundary"}

#: The keywords that a discretisation refuses. A pair stands for only one value of a keyword.
REFUSED = {
    (ControlConstrained, "mixed"): [
        "sensors",
        "control_boundary",
        "control_space",
        ("method", "multigrid"),
    ],
    (StateConstrained, "morley"): [
        "diffusion",
        "reaction",
        "source",
        "dirichlet",
        "neumann",
        "robin",
        "target_region",
        ("method", "lagrange"),
    ],
    (StateConstrained, "lagrange"): ["algorithm", ("method", "morley")],
    (FluxControl, "cell-boundary"): ["dirichlet", "neumann"],
}


class Change:
    """A new value for a keyword, and the other keywords beside which it matters.

    Args:
        only_under: The one discretisation for which this change is meant, if not for all.
        levels: With more than one, the problem is solved by `adapt`.
        warns: Whether the other keywords leave it nothing to do.
        beside: These replace the keywords of `BASES`, and None leaves one out. The changed
            keyword may be among them, with the value to start from.
    """

    def __init__(self, value, /, only_under=None, levels=1, warns=False, **beside):
        self.value = value
        self.only_under = only_under
        self.levels = levels
        self.warns = warns
        self.beside = beside


POSITIONS = [(0, 0.3), (0, 0.8), (0.4, 0), (0.9, 0), (1, 0.2), (1, 0.7), (0.2, 1), (0.6, 1)]
BY_VALUES = {"outgoing": None, "measured": 1}
BY_DETECTORS = {"outgoing": None, "detectors": [(x, y, 1 + x / 4) for x, y in POSITIONS]}
TWO_BANDS = {"red": 0.6, "green": 0.3}
#: A bound that is active on a part of the square, so that Newton's method takes several steps.
CAPPED_SOURCE = {"upper": 6.5}
CAPPED_CONTROL = {"upper": 3}
CAPPED_STATE = {"upper": 0.2}
#: Liu's own algorithms would take thousands of steps on the mesh of `BASES`.
SMALL_OBSTACLE = {"mesh": 4, "tolerance": 1e-4, **CAPPED_STATE}
#: Without such a term, the first sweep is exact.
WITH_REACTION = {"mesh": 4, "nonlinearity": "u", "method": "sweep"}

COEFFICIENTS = {"diffusion": [Change(2)], "reaction": [Change(3)], "source": [Change(2)]}
VALUES_AND_FLUXES = {"dirichlet": [Change({"xmin": 0.1})], "neumann": [Change({"xmax": 0.5})]}
CONDITIONS = VALUES_AND_FLUXES | {"robin": [Change({"xmax": {"coefficient": 3, "value": 0.1}})]}

#: For each class and each of its keywords, the changes to try.
CHANGES = {}
SENSORS = [(0.3, 0.4, 1), (0.7, 0.6, 2)]
CHANGES[OptimalControl] = {
    **COEFFICIENTS,
    **CONDITIONS,
    "mesh": [Change(4)],
    "convection": [Change([3, 1])],
    "guess": [
        Change(-1, source="9 * (state - state^3)", neumann=0, weight=1),
        Change(2, warns=True),
    ],
    "target": [Change(2)],
    "target_region": [Change("x < 0.5")],
    "boundary_target": [Change({"xmax": 2}, neumann={"xmax": 0})],
    "flux_target": [Change([1, 0])],
    "sensors": [Change(SENSORS)],
    "weight": [Change(0.1), Change(0, actuators={"all": 1})],
    "noise": [Change(0.4, weight="auto", target=None, sensors=SENSORS, noise=0.1)],
    "control_region": [Change("x < 0.5")],
    "control_boundary": [Change("xmax")],
    "control_dirichlet": [Change("xmax")],
    "actuators": [Change({"all": 1})],
    "control_space": [Change("P1")],
    "control_target": [Change(2)],
    "sparsity": [Change(1e-2)],
    "control_lower": [Change(3)],
    "control_upper": [Change(3)],
    "state_lower": [Change(-0.2, target=-1)],
    "state_upper": [Change(0.2)],
    "duration": [Change(2, duration=1, steps=3)],
    "steps": [Change(4, duration=1, steps=3)],
    "initial": [Change(2, duration=1, steps=3)],
    "capacity": [Change(2, duration=1, steps=3)],
    "final_target": [Change(2, duration=1, steps=3)],
    "time_scheme": [Change("sdirk2", duration=1, steps=3, time_scheme="euler")],
    "method": [Change("interior-point")],
    "tolerance": [Change(0.1, control_upper=3), Change(0.1, state_upper=0.2)],
    "petsc_options": [Change({"optimal_control_max_it": 1}, state_upper=0.2)],
}
CHANGES[Tracking] = {
    **CONDITIONS,
    "mesh": [Change(4)],
    "target": [Change(2)],
    # The default ρ goes with 1 / diffusion. So a constant diffusion alone only scales the control.
    "diffusion": [Change(2, reaction=3), Change(2, regularization="l2", weight=0.1)],
    "reaction": [Change(3)],
    "source": [Change(2)],
    "lower": [Change(-0.5, target=-1)],
    "upper": [Change(0.5)],
    "regularization": [Change("energy"), Change("l2", regularization="energy")],
    "weight": [Change(0.1, regularization="energy"), Change(0.1, regularization="l2")],
    "mesh_size": [
        Change("volume"),
        Change("volume", regularization="energy"),
        Change("volume", regularization="l2"),
        Change("volume", regularization="energy", weight=0.1, warns=True),
    ],
    # Each method is set against the one that is most like it.
    "method": [
        Change("direct", method="minres"),
        Change("schur-lumped"),
        Change("schur-diagonal", method="schur-lumped"),
        Change("schur-plain", method="schur-diagonal"),
        Change("minres"),
        Change("gmres", method="minres"),
        Change("multigrid", regularization="l2"),
        Change("bramble-pasciak"),
        Change("nested", method="bramble-pasciak", levels=2),
        Change("one-field"),
    ],
    "tolerance": [Change(1e-2, method="minres"), Change(1e-2, method="one-field")],
    "petsc_options": [Change({"tracking_ksp_max_it": 1}, method="minres")],
    "warm_start": [
        Change(False, method="schur-lumped", levels=3),
        Change(False, method="nested", levels=2, warns=True),
    ],
}
CHANGES[SourceRecovery] = {
    "mesh": [Change(4)],
    "weight": [Change(0.1), Change("auto", **BY_DETECTORS, noise=0.2)],
    "noise": [Change(0.2, weight="auto", noise=0.1)],
    "measured": [Change(2, **BY_VALUES)],
    "flux": [Change(0.5, **BY_VALUES)],
    "outgoing": [Change(2)],
    "incoming": [Change(0.5)],
    "boundary": [Change("xmin"), Change("xmin", **BY_VALUES)],
    "detectors": [Change([(x, y, 1 + y / 4) for x, y in POSITIONS], **BY_DETECTORS)],
    "misfit": [Change("relative", **BY_DETECTORS)],
    "floor": [Change(1, **BY_DETECTORS, misfit="relative")],
    "deviations": [Change([0.5] * len(POSITIONS), **BY_DETECTORS)],
    "depth_weighting": [Change(True, **BY_DETECTORS)],
    "bands": [Change(TWO_BANDS, control_space="P1"), Change({"red": 0.3}, bands={"red": 0.6})],
    "diffusion": [Change(2)],
    "reduced_scattering": [Change(2)],
    "absorption": [Change(2)],
    "reaction": [Change(2, absorption=None, reaction=1)],
    "refractive_index": [Change(1.4), Change(1.4, **BY_DETECTORS)],
    "reflection_factor": [Change(2), Change(2, **BY_DETECTORS)],
    "reading": [Change("fluence"), Change("fluence", **BY_DETECTORS)],
    "source": [Change(2), Change(2, **BY_DETECTORS)],
    "region": [Change("x < 0.5"), Change("x < 0.5", **BY_DETECTORS)],
    "lower": [Change(9), Change(9, **BY_DETECTORS)],
    "upper": [Change(3), Change(3, **BY_DETECTORS)],
    "control_space": [Change("P1"), Change("P1", **BY_DETECTORS), Change("P0", bands=TWO_BANDS)],
    # The two schemes agree for a P0 control, and where no bound is active.
    "scheme": [
        Change("clipped", **CAPPED_SOURCE, control_space="P1"),
        Change("clipped", bands=TWO_BANDS, upper=14, warns=True),
    ],
    "method": [
        Change("dual", **BY_DETECTORS, method="fieldsplit"),
        Change("fieldsplit", **BY_DETECTORS),
        Change("direct"),
        Change("multigrid", method="direct"),
    ],
    "tolerance": [Change(0.1, **CAPPED_SOURCE)],
    "petsc_options": [Change({"source_recovery_snes_max_it": 1}, **CAPPED_SOURCE)],
}
CHANGES[ControlConstrained] = {
    **COEFFICIENTS,
    **CONDITIONS,
    "mesh": [Change(4)],
    "target": [Change(2)],
    "weight": [Change(0.1)],
    # A constant flux is orthogonal to that of any state that vanishes on the whole boundary.
    "flux_target": [Change([1, 0]), Change([1, 0], flux_target=[2, 0], neumann={"xmax": 0})],
    "target_region": [Change("x < 0.5")],
    "sensors": [Change([(0.3, 0.4, 1), (0.7, 0.6, 2)], target=None, sensors=[(0.3, 0.4, 1)])],
    "control_region": [Change("x < 0.5")],
    "control_boundary": [Change("xmax", neumann={"xmax": 0})],
    "lower": [Change(3)],
    "upper": [Change(3)],
    "control_space": [Change("P1")],
    "scheme": [
        Change("clipped", only_under="mixed", **CAPPED_CONTROL),
        Change("clipped", only_under="lagrange", **CAPPED_CONTROL, control_space="P1"),
    ],
    "discretisation": [
        Change("lagrange", only_under="mixed"),
        Change("mixed", only_under="lagrange"),
    ],
    "method": [
        Change("fieldsplit", method="direct"),
        Change("direct"),
        Change("multigrid"),
        Change("projected-gradient"),
    ],
    "tolerance": [Change(0.1, **CAPPED_CONTROL), Change(0.1, method="projected-gradient")],
    "petsc_options": [Change({"control_constrained_snes_max_it": 1}, **CAPPED_CONTROL)],
}
CHANGES[StateConstrained] = {
    **COEFFICIENTS,
    **CONDITIONS,
    "mesh": [Change(4)],
    "target": [Change(2)],
    "weight": [Change(0.1)],
    "control_target": [Change(2)],
    "target_region": [Change("x < 0.5")],
    "lower": [Change(-0.2, target=-1)],
    "upper": [Change(0.2)],
    "discretisation": [
        Change("lagrange", only_under="morley"),
        Change("morley", only_under="lagrange"),
    ],
    # It is another name for `discretisation`. So it acts without that, and must not contradict it.
    "method": [
        Change("lagrange", only_under="morley"),
        Change("morley", only_under="lagrange"),
        Change("lagrange", only_under="lagrange", discretisation=None),
        Change("morley", only_under="morley", discretisation=None, mesh=4),
    ],
    "algorithm": [Change("sor", **SMALL_OBSTACLE), Change("uzawa", **SMALL_OBSTACLE)],
    "stopping": [
        Change("printed", only_under="morley", **SMALL_OBSTACLE, algorithm="sor"),
        Change("printed", only_under="morley", **SMALL_OBSTACLE, algorithm="uzawa"),
        Change("printed", **CAPPED_STATE, warns=True),
    ],
    "tolerance": [Change(0.5, **CAPPED_STATE)],
    "petsc_options": [Change({"state_constrained_snes_max_it": 1}, **CAPPED_STATE)],
}
CHANGES[FluxControl] = {
    **VALUES_AND_FLUXES,
    "mesh": [Change(4)],
    "target": [Change("x * (1 - x) * y * (1 - y) * 2")],
    "weight": [Change(0.1)],
    "diffusion": [Change(2)],
    "nonlinearity": [Change("u", mesh=4, method="sweep")],
    "discretisation": [
        Change("lagrange", only_under="cell-boundary"),
        Change("cell-boundary", only_under="lagrange"),
    ],
    "method": [
        Change("newton", **WITH_REACTION),
        Change("sweep", **WITH_REACTION | {"method": "newton"}),
    ],
    "tolerance": [Change(1e-2, **WITH_REACTION)],
    "petsc_options": [Change({"flux_control_snes_rtol": 1e-2}, **WITH_REACTION)],
}


@dataclass(frozen=True)
class Case:
    """One change of one keyword, under a discretisation, or None if the class has only one."""

    cls: type
    discretisation: str | None
    key: str
    change: Change

    @property
    def before(self):
        return BASES[self.cls] | {"discretisation": self.discretisation} | self.change.beside

    @property
    def after(self):
        return self.before | {self.key: self.change.value}

    @property
    def is_refused(self):
        refused = REFUSED.get((self.cls, self.discretisation), [])
        is_listed = self.key in refused or (self.key, self.change.value) in refused
        return is_listed and self.after["discretisation"] is not None

    def __str__(self):
        words = [self.cls.__name__, self.discretisation, self.key]
        if isinstance(self.change.value, str) and " " not in self.change.value:
            words.append(self.change.value)
        return "-".join(filter(None, [*words, *self.change.beside]))


def discretisations_of(cls):
    return [PAPERS_OWN[cls], "lagrange"] if cls in PAPERS_OWN else [None]


def all_cases():
    for cls, table in CHANGES.items():
        for discretisation in discretisations_of(cls):
            for key, changes in table.items():
                for change in changes:
                    if change.only_under in (None, discretisation):
                        yield Case(cls, discretisation, key, change)


CASES = list(all_cases())
ACCEPTED_CASES = [case for case in CASES if not (case.is_refused or case.change.warns)]
REFUSED_CASES = [case for case in CASES if case.is_refused]


@dataclass(frozen=True)
class Result:
    """What is compared of a solution. It holds no MPI communicator, of which there are few."""

    discretisation: str
    objective: float
    state: np.ndarray
    method_and_iterations: tuple[str, int]


def solution_of(problem, levels):
    try:
        return problem.solve() if levels == 1 else problem.adapt(max_levels=levels)
    except ConvergenceError as error:
        if problem.petsc_options is None:  # the options here allow only one step
            raise
        return error.solution


@pytest.fixture(scope="module")
def solve():
    """Solves each problem once, however many changes start from it."""
    square = cache(partial(irregular, 2))
    results = {}

    def result_of(cls, keywords, levels=1):
        given = {key: value for key, value in keywords.items() if value is not None}
        label = (cls, repr(sorted(given.items())), levels)
        if label not in results:
            problem = cls(**given | {"mesh": square(given["mesh"])})
            solution = solution_of(problem, levels)
            results[label] = Result(
                solution.discretisation,
                solution.objective,
                solution.state.x.array.copy(),
                (solution.solver, solution.iterations),
            )
        return results[label]

    return result_of


def change_of_state(before, after):
    """The largest relative change. It is infinite if the two lie in different spaces."""
    if before.state.shape != after.state.shape:
        return np.inf
    return np.abs(after.state - before.state).max() / np.abs(before.state).max()


@pytest.mark.parametrize("cls", BASES)
def test_each_keyword_is_tried_under_each_discretisation(cls):
    declared = cls.declared()
    if "discretisation" in declared:
        assert set(discretisations_of(cls)) == set(declared["discretisation"].kind.words)
    for discretisation in discretisations_of(cls):
        cases = [case for case in CASES if (case.cls, case.discretisation) == (cls, discretisation)]
        assert {case.key for case in cases} == set(declared)


@pytest.mark.parametrize("cls", BASES)
def test_each_word_of_a_choice_is_tried(cls):
    """The first word is the usual one, from which the changes start."""
    for key, declared in cls.declared().items():
        tried = [change.value for change in CHANGES[cls][key]]
        assert [word for word in declared.kind.words[1:] if word not in tried] == [], key


@pytest.mark.parametrize("case", ACCEPTED_CASES, ids=str)
def test_an_accepted_keyword_changes_the_result(case, solve):
    before = solve(case.cls, case.before, case.change.levels)
    after = solve(case.cls, case.after, case.change.levels)
    if asked := case.after["discretisation"]:
        assert after.discretisation == asked
    moved = change_of_state(before, after)
    if case.key in SOLVER_KEYWORDS:
        # Another solver rounds differently. Without this, a new name in the summary would pass.
        assert moved > 0
        assert moved > MOVED or after.method_and_iterations != before.method_and_iterations
    else:
        assert moved > MOVED
        assert after.objective != pytest.approx(before.objective, rel=MOVED)


@pytest.mark.parametrize("case", [case for case in CASES if case.change.warns], ids=str)
def test_a_keyword_that_has_nothing_to_do_gets_a_warning(case, solve):
    before = solve(case.cls, case.before, case.change.levels)
    with pytest.warns(AccuracyWarning, match=f"{case.key}: has no effect"):
        after = solve(case.cls, case.after, case.change.levels)
    assert change_of_state(before, after) < MOVED


@pytest.mark.parametrize("case", REFUSED_CASES, ids=str)
def test_a_refusal_names_the_keyword(case, solve):
    with pytest.raises(InputError, match=rf"\b{case.key}\b"):
        solve(case.cls, case.after)


@pytest.mark.parametrize("cls", PAPERS_OWN)
def test_the_default_is_the_papers_discretisation(cls, solve):
    assert solve(cls, BASES[cls]).discretisation == PAPERS_OWN[cls]


@pytest.mark.parametrize(
    "case", [case for case in REFUSED_CASES if case.discretisation != "lagrange"], ids=str
)
def test_what_the_papers_discretisation_refuses_leads_to_lagrange(case, solve):
    by_default = solve(case.cls, case.after | {"discretisation": None})
    by_name = solve(case.cls, case.after | {"discretisation": "lagrange"})
    assert by_default.discretisation == "lagrange"
    assert change_of_state(by_name, by_default) < MOVED
