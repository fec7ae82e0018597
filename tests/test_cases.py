"""Case files, from their text to summary.json."""

import inspect
import itertools
import json
import re
from unittest.mock import Mock

import numpy as np
import pytest
from petsc4py import PETSc
from support import ROOT, WORLD, serial, solve_file, solve_text

import meshes
import paper_problems
from meshes.parallel import on_root
from paper_problems import CLASSES, PROBLEMS, ConvergenceError, InputError
from paper_problems.cases.building import with_files
from paper_problems.cases.casefile import declared_sections, read_case, template
from paper_problems.cases.checkpoint import Checkpoint
from paper_problems.cases.point_files import PointFile
from paper_problems.core import keywords as kinds

pytestmark = pytest.mark.usefixtures("no_pictures")


def case(problem, data, more="", mesh='shape = "square", cells = 6'):
    return f'problem = "{problem}"\nmesh = {{ {mesh} }}\ndata = {{ {data} }}\n{more}'


@pytest.mark.parametrize("problem", PROBLEMS)
def test_templates_solve(folder, problem):
    summary = solve_text(folder, template(problem))
    assert summary["converged"]
    assert (summary["problem"], summary["ranks"]) == (problem, WORLD.size)
    assert summary["control"]["min"] < summary["control"]["max"]
    assert (folder / "out/fields/control.pvd").exists()


@pytest.mark.parametrize("problem", PROBLEMS)
def test_one_declaration_gives_argument_help_key_and_template(problem):
    cls, sections = getattr(paper_problems, CLASSES[PROBLEMS[problem]]), declared_sections(problem)
    keywords = inspect.signature(cls).parameters.keys()
    in_files = {*sections["data"], *sections["solver"]} - {"petsc"}
    assert in_files == keywords - {"mesh", "petsc_options", "warm_start"}
    assert all(f"\n    {key}: " in cls.__doc__ for key in keywords)
    assert all(re.search(rf"^(# )?{key}\b", template(problem), re.M) for key in in_files)
    assert template(problem).isascii()


# In parallel, the bracket stands for the heater, and a case of test_equation.py for the plate.
@pytest.mark.parametrize(
    "name", ["picture", serial("plate"), serial("heater"), "rock", "bracket", "board"]
)
def test_examples(folder, name):
    summary = solve_file(ROOT / f"examples/{name}.toml", folder)
    holds = {
        "picture": lambda: summary["indicator"] < 0.05,
        "plate": lambda: summary["method"] == "lagrange" and 60 < summary["state"]["max"] < 80,
        "heater": lambda: (summary["control"]["min"], summary["control"]["max"]) == (0, 250),
        "rock": lambda: summary["region_flux"].keys() >= {"shale", "sandstone"},
        "bracket": lambda: summary["control"]["integral"] == pytest.approx(-20, rel=0.1),
        "board": lambda: summary["control"]["integral"] == pytest.approx(-124, rel=0.01),
    }
    assert summary["converged"] and holds[name]()


@pytest.mark.serial
def test_the_furnace_example(folder):
    """The figures are those of a separate P1 code on this mesh, optimised by SciPy's SLSQP."""
    summary = solve_file(ROOT / "examples/furnace.toml", folder)
    assert summary["converged"] and not summary["warnings"]
    assert summary["state"]["max"] == pytest.approx(1163)
    amplitudes = {"crown": 1.539e7, "flanks": 4.02e6, "underside": 2.891e7}
    assert summary["amplitudes"] == pytest.approx(amplitudes, rel=0.01)
    inflow = {"base": -9546, "head": -9582, "rest": 5485}
    assert summary["inflow"] == pytest.approx(inflow, rel=0.002)


def test_errors_against_an_exact_solution(folder):
    wave, factor = "sin(pi*x) * sin(pi*y)", "(1 + 0.02 * pi^2)"
    exact = f'exact = {{ state = "{wave} / {factor}", control = "2 * pi^2 * {wave} / {factor}" }}'
    data = f'target = "{wave}", weight = 0.01'
    texts = (case("flux-control", data, exact, f'shape = "square", cells = {n}') for n in (8, 16))
    coarse, fine = (solve_text(folder, text)["errors"] for text in texts)
    for key in ("state", "control"):
        assert coarse[key] / fine[key] == pytest.approx(4, rel=0.1)
    assert fine["state"] < 3e-3


@pytest.mark.parametrize(
    ("problem", "data"),
    [
        ("source-recovery", "measured = DATUM, absorption = DATUM, weight = 1e-3"),
        ("control-constrained", "target = DATUM, upper = DATUM, weight = 1e-3"),
        # The two above sample a target, a coefficient and a bound in parallel.
        serial("tracking", "target = DATUM"),
        serial("state-constrained", "target = DATUM, weight = 1e-3, upper = 1"),
        serial("flux-control", "target = DATUM, diffusion = DATUM, weight = 0.1"),
    ],
)
def test_samples_give_what_their_formula_gives(folder, problem, data):
    x, y = np.indices((13, 13)).reshape(2, -1) / 12  # the quadratic nodes
    on_root(WORLD, lambda: np.savetxt(folder / "a.csv", np.c_[x, y, 1 + x + 2 * y], delimiter=","))
    sampled, written = (
        solve_text(folder, case(problem, data.replace("DATUM", datum)))
        for datum in ('{ file = "a.csv" }', '"1 + x + 2 * y"')
    )
    assert sampled["objective"] == pytest.approx(written["objective"], rel=1e-8)
    assert not sampled["warnings"]


def test_voxels_and_wrong_units(folder):
    voxels = np.zeros((2, 1, 2))
    voxels[1, 0, 0] = 3
    on_root(WORLD, lambda: np.save(folder / "a.npy", voxels))
    on_root(
        WORLD, lambda: np.save(folder / "mm.npy", 1000 * np.random.default_rng(0).random((30, 4)))
    )
    cube = 'shape = "cube", cells = 4'
    sampled, written, far = (
        solve_text(folder, case("tracking", f"target = {target}", mesh=cube))
        for target in ('{ file = "a.npy" }', '"3 * (x > 0.5 and z < 0.5)"', '{ file = "mm.npy" }')
    )
    assert sampled["objective"] == pytest.approx(written["objective"])
    assert "30 of 30 samples lie far" in far["warnings"][0]


@pytest.mark.serial
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_file_from_windows(tmp_path, encoding):
    clean = template("source-recovery")
    saved = "# Größe\n" + clean.replace("[data]", "[Data]").replace("\nweight", "\nWEIGHT")
    saved = saved.replace('"source-recovery"', '"Source-Recovery"').replace("\n", "\r\n")
    (tmp_path / "a.toml").write_bytes(saved.encode(encoding))
    (tmp_path / "b.toml").write_text(clean)
    assert read_case(tmp_path / "a.toml").data == read_case(tmp_path / "b.toml").data


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (case("traking", "target = 1"), "problem: .*Did you mean 'tracking'"),
        (case("tracking", "target = { steel = 1 }"), r"written \{ regions = \{ steel"),
        (case("tracking", "target = 1, method = 'gmres'"), r"data.method: belongs in \[solver"),
        (case("tracking", "target = 'np.sin(x)'"), "leave out the module"),
        (case("tracking", "taget = 1"), "data: unknown key 'taget'. Did you mean 'target'"),
        (case("tracking", ""), "data.target: is missing"),
        (case("tracking", "target = nan"), "data.target: must be a finite number"),
        (case("tracking", 'target = "sqrt(x - 2)"'), "data.target: is NaN"),
        (case("tracking", 'target = "z"'), "data.target: uses z"),
        (case("tracking", 'target = { file = "a.csv" }'), "data.target: a.csv: no such file"),
        (case("tracking", "target = 1", "exact.state = [1, 2]"), "exact.state: expected a scalar"),
        (case("tracking", "target = 1", mesh='file = "a.msh"'), "mesh.file: .*no such file"),
        (case("tracking", "target = 1", mesh='shape = "cube", cells = 5000'), "mesh.cells.*32-bit"),
        (case("tracking", "target = 1", mesh='shape = "ball", size = 1e-4'), "mesh.size"),
        (case("tracking", "target = 1", "solver.petsc.pc_type = 'magic'"), "solver.petsc: .*magic"),
        (case("flux-control", "target = 1, weight = 0"), "data.weight: must be a positive"),
        (case("flux-control", "target = 1, weight = 1", "adapt.goal = 1"), "adapt: "),
        (
            case("flux-control", "target = 1, weight = 1, diffusion = [[1, 2], [2, 1]]"),
            "data.diffusion: is not positive definite",
        ),
        (
            case("control-constrained", 'target = 1, weight = 1, lower = "x", upper = 0.5'),
            "data.lower: exceeds upper",
        ),
        (
            case(
                "control-constrained", "target = 1, weight = 1", mesh='shape = "cube", cells = 270'
            ),
            "too large.*GiB",
        ),
        (
            case(
                "source-recovery",
                'measured = 1, weight = 1, region = "coper"',
                mesh=f'file = "{ROOT}/examples/data/wall.msh"',
            ),
            "data.region: .*Did you mean 'copper'",
        ),
        ("[data]\nweight = 0,1", "line 2.*decimals with a point"),
    ],
    ids=itertools.count(),
)
def test_bad_input_names_the_file_and_key(folder, text, message):
    with pytest.raises(InputError, match=f"case.toml: .*{message}"):
        solve_text(folder, text)
    assert not (folder / "out/summary.json").exists()


def test_a_run_that_gives_up_keeps_its_iterate_and_the_earlier_result(folder):
    text = template("control-constrained").replace("cells = 24", "cells = 6")
    good = solve_text(folder, text)
    with pytest.raises(ConvergenceError, match="DIVERGED_MAX_IT"):
        solve_text(folder, text + "petsc = { snes_max_it = 1, snes_max_itt = 1 }")
    last, kept = (
        json.loads((folder / name / "summary.json").read_text())
        for name in ("out", "out/last-converged")
    )
    assert not last["converged"] and last["objective"] > good["objective"]
    assert "max_itt" in last["warnings"][0]
    assert kept == good


def test_resume_goes_on_from_the_last_level(folder):
    def run(levels, resume=False, target="x^2 + y > 0.7"):
        text = case("tracking", f'target = "{target}"', f"adapt.max_levels = {levels}")
        return solve_text(folder, text, resume)["levels"]

    whole, first = run(4), run(3)
    resumed = run(4, resume=True)
    assert resumed[:2] == first[:2]
    assert resumed[2]["error"] == pytest.approx(first[2]["error"], rel=1e-9)
    assert resumed[3]["error"] == pytest.approx(whole[3]["error"], rel=1e-6)
    with pytest.raises(InputError, match="another problem, mesh or data"):
        run(5, resume=True, target="x")


def test_a_users_words_stay_text_on_the_page(folder):
    solve_text(folder, case("tracking", 'target = "x<y"', "# </pre><script>{{ 6 * 7 }}"))
    page = (folder / "out/summary.html").read_text()
    assert "<script" not in page
    assert "x&lt;y" in page and "{{ 6 * 7 }}" in page


def test_a_folder_that_cannot_take_the_results_is_found_first(folder):
    on_root(WORLD, lambda: (folder / "out/fields/my-notes").mkdir(parents=True))
    never_built = case("tracking", "target = 1", mesh='file = "absent.msh"')
    with pytest.raises(InputError, match="holds other files"):
        solve_text(folder, never_built)
    with pytest.raises(InputError, match="cannot write"):
        solve_file(folder / "case.toml", folder / "case.toml" / "out")


def tracking(data="target = 1", more="", **mesh):
    return case("tracking", data, more, **mesh)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[data]", "problem: is missing; choose one of optimal-control, tracking"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a = 1\na = 2\n", r"not valid TOML.*line 2.*'a = 2'\.$"),
        ("#" * 1_000_001, "larger than the limit of 1 MB"),
        ('problem = "tracking"\nmesh = "a.msh"', "mesh: must be a table with the keys file"),
        (tracking(mesh="refine = 1"), "mesh: needs either 'file' or 'shape'"),
        (tracking(mesh="shape = 'disc'"), "mesh: a disc needs 'size'"),
        (tracking(mesh="file = 'a.msh', cells = 4"), "mesh: a file takes no 'cells'"),
        (tracking(mesh="shape = 'cube', cells = 2, facets = 'a'"), "'facets' goes with 'file'"),
        (tracking(mesh="file = 3"), "mesh.file: must be a name in quotes, not 3"),
        (tracking(mesh="shape = 'l-shape', cells = 3"), "mesh.cells: an L-shape needs an even"),
        (tracking("target = 1, Target = 2"), "data: has the key 'target' twice"),
        (tracking("target = 1, absorption = 1"), "data.absorption: .*SourceRecovery"),
        (tracking("target = []"), "data.target: must be a scalar, a vector or a matrix"),
        (tracking("target.column = 'T'"), "data.target: needs the key 'file'"),
        (tracking("target.regions = 1"), r"data.target: must be like \{ regions"),
        (tracking("target = { file = 'a.npy', extent = [0, 1] }"), "extent: must be like"),
        (tracking("target = { file = 'a.npy', extent = [[1, 0]] }"), "extent: must be like"),
        (tracking("target = { file = 'a.npy', extent = [[0, 1]] }"), "1 axes, but the mesh is 2D"),
        (tracking("target = { file = 'a.csv', extent = [[0, 1]] }"), "extent: .*not to samples"),
        (tracking(more="solver.petsc.ksp.rtol = 1"), "solver.petsc: must be a table of numbers"),
        (case("source-recovery", "region = 1.5"), "data.region: must be a name, a number"),
        (case("source-recovery", "bands = [580, 600]"), "data.bands: must give each band's name"),
        (case("source-recovery", "depth_weighting = 'no'"), "weighting: must be true or false"),
    ],
    ids=itertools.count(),
)
def test_a_misshapen_case_is_refused(tmp_path, text, message):
    np.save(tmp_path / "a.npy", np.zeros((9, 9)))
    (tmp_path / "a.csv").write_text("x,y,value\n0,0,1\n")
    with pytest.raises(InputError, match=f"case.toml: .*{message}"):
        solve_text(tmp_path, text)


def case_in(folder, text):
    (folder / "case.toml").write_text(text)
    return read_case(folder / "case.toml", is_complete=False)


def target_at(folder, target, points):
    """The values that a case on the unit square gives to its target."""
    given = case_in(folder, tracking(f"target = {target}"))
    function = with_files(given.data["target"], kinds.DATUM, given, meshes.square(1))
    return function(np.transpose(points))


@pytest.mark.serial
def test_a_grid_fills_its_extent(tmp_path):
    np.save(tmp_path / "a.npy", np.add.outer(10 * np.arange(10), np.arange(10)))
    target = "{ file = 'a.npy', extent = [[-1, 1], [0, '2 * 5']] }"
    assert target_at(tmp_path, target, [[0.1, 0.5], [0.9, 1.5]]).tolist() == [50, 91]


@pytest.mark.serial
def test_samples_without_a_value_are_counted_and_bridged(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("x,y,T\n0,0,0\n1,0,1\n0.5,0.5,NaN\n0,1,2\n1,1,3\n")
    assert target_at(tmp_path, "{ file = 'a.csv' }", [[0.5, 0.5]]) == pytest.approx([1.5])
    assert "a.csv: 1 samples have no value; left out" in caplog.text


@pytest.mark.serial
def test_a_switch_is_read_as_it_is_written(tmp_path):
    given = case_in(tmp_path, case("source-recovery", "depth_weighting = false"))
    assert given.data["depth_weighting"] is False


@pytest.mark.serial
@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ("few.csv", "few.csv: has 2 rows for 3 positions"),
        ("numbered.csv", "numbered.csv: has a reading for number 9, which has no position"),
        ("grid.npy", "grid.npy: must be a table"),
    ],
)
def test_readings_must_fit_their_positions(tmp_path, readings, message):
    (tmp_path / "places.csv").write_text("num,x,y\n1,0,0\n2,1,0\n3,0,1\n")
    (tmp_path / "few.csv").write_text("0.5\n0.25\n")
    (tmp_path / "numbered.csv").write_text("num,value\n1,0.5\n9,0.25\n")
    np.save(tmp_path / "grid.npy", np.zeros((9, 9)))
    detectors = f"detectors = {{ file = '{readings}', positions = 'places.csv' }}"
    given = case_in(tmp_path, case("source-recovery", detectors))
    with pytest.raises(InputError, match=message):
        PointFile(given.data["detectors"], given, 2).rows(None)


@pytest.mark.serial
def test_a_checkpoint_belongs_to_every_file_sheet_and_entry_of_its_case(tmp_path):
    data = "detectors = { file = 'a.xlsx', sheet = 'Monday', positions = 'places.csv' }"
    data += ", diffusion = [[1, 0], [0, 7]]"
    text = case("source-recovery", data, mesh="file = 'a.xdmf', facets = 'facets.xdmf'")

    def fingerprint(text):
        return Checkpoint(tmp_path, case_in(tmp_path, text)).fingerprint

    changed = [text.replace("Monday", "Friday"), text.replace("7", "8")]
    found = [fingerprint(variant) for variant in (text, *changed)]
    for name, content in itertools.product(("places.csv", "facets.xdmf"), "12"):
        (tmp_path / name).write_text(content)
        found.append(fingerprint(text))
    assert len(set(found)) == 7
    assert fingerprint(text + "solver.tolerance = 1e-3") == found[-1]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("more", "error", "expected", "message"),
    [
        ("", ConvergenceError("no iterate"), ConvergenceError, "^no iterate"),
        ("", ValueError("a bug"), ValueError, "^a bug"),
        ("", PETSc.Error(56), PETSc.Error, "56"),
        ("solver.petsc.pc_type = 'lu'", PETSc.Error(56), InputError, "case.toml: solver.petsc: "),
    ],
)
def test_a_solvers_error_is_blamed_only_on_the_cases_own_options(
    tmp_path, monkeypatch, more, error, expected, message
):
    problem = Mock(**{"solve.side_effect": error})
    monkeypatch.setattr("paper_problems.cases.run.build_problem", lambda *_: problem)
    with pytest.raises(expected, match=message) as raised:
        solve_text(tmp_path, tracking(more=more))
    assert raised.type is expected


@pytest.mark.serial
def test_a_prompt_completes_the_names_that_load_on_first_use():
    assert {"Tracking", "simulate", "InputError", "PAPERS"} <= set(dir(paper_problems))
