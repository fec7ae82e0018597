"""Files that versions 0.1.0 and 0.2.0 wrote or read, in format 1, still open and mean the same."""

import inspect
import json
import pkgutil
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module

import pytest
import ufl
from support import ROOT, WORLD, irregular, solve_file, solve_text

import meshes
import paper_problems
from forms import gong2008, langer2023
from meshes.parallel import on_root
from paper_problems import PAPERS, PROBLEMS, cli
from paper_problems.core.moved import MOVED
from paper_problems.discrete.state import StateEquation
from paper_problems.model.equation import Equation
from paper_problems.output import files
from paper_problems.output.pages import write_case_page
from paper_problems.report.pages import write_report
from paper_problems.solvers.assembly import Unknowns, integrate

pytestmark = pytest.mark.usefixtures("no_pictures")
STORED = ROOT / "tests/fixtures/format-1"
INTERFACE = tomllib.loads((STORED / "version-0.2.0/interface.toml").read_text())


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(part, (*path, key))
    else:
        yield path, value


@pytest.mark.serial
@pytest.mark.parametrize("problem", [name for name in PROBLEMS if PROBLEMS[name] in PAPERS])
@pytest.mark.parametrize("cases", ["cases", "version-0.2.0/cases"])
def test_case_files_give_the_summaries_that_they_gave(tmp_path, cases, problem):
    stored = files.read_json(STORED / cases / f"{problem}.json")
    found = dict(leaves(solve_file(STORED / cases / f"{problem}.toml", tmp_path)))
    for path, value in leaves(stored):
        if not {"seconds", "versions", "figures", "iterations", "optimality"} & set(path):
            is_float = isinstance(value, float)
            assert found[path] == (pytest.approx(value, rel=1e-6) if is_float else value), path
    assert {path[0] for path in found} >= {key for key, value in stored.items() if value} - {
        "figures"
    }
    write_case_page(stored, tmp_path)
    assert f"{stored['objective']:.6g}" in (tmp_path / "summary.html").read_text()
    if cases != "cases":
        names = [name for name in INTERFACE["outputs"][problem].split() if ".png" not in name]
        assert [name for name in names if not (tmp_path / name).exists()] == []


@pytest.mark.serial
def test_its_phantom_gives_the_source_that_it_gave(tmp_path):
    summary = solve_file(ROOT / "examples/phantom-region.toml", tmp_path)
    found = [summary["weight"], summary["objective"], summary["source"]["power"]]
    assert found == pytest.approx([7.87624787e-09, 1.81264105e-10, 0.964489809], rel=1e-6)


def test_a_checkpoint_resumes(folder):
    on_root(WORLD, lambda: shutil.copytree(STORED / "checkpoint", folder / "out/checkpoint"))
    text = (STORED / "tracking.toml").read_text().replace("max_levels = 2", "max_levels = 3")
    levels = solve_text(folder, text, resume=True)["levels"]
    stored = json.loads((STORED / "summary.json").read_text())["levels"]
    assert len(levels) == 3 and levels[0] == stored[0]
    assert levels[1]["error"] == pytest.approx(stored[1]["error"], rel=1e-9)


def test_a_checkpoint_with_a_comparison_resumes_and_its_field_is_read(folder):
    written = STORED / "version-0.2.0"
    stored = files.read_json(written / "summary.json")
    on_root(WORLD, lambda: shutil.copytree(written / "checkpoint", folder / "out/checkpoint"))
    found = solve_text(folder, (written / "case.toml").read_text(), resume=True)
    assert found["cells"] == stored["cells"]
    assert found["objective"] == pytest.approx(stored["objective"], rel=1e-8)
    state = meshes.read(written / "fields/state.pvd").array("state")
    assert integrate(state * ufl.dx) == pytest.approx(stored["state"]["integral"])


@pytest.mark.serial
def test_saved_results_make_a_report(tmp_path):
    shutil.copytree(STORED / "hou2014", tmp_path / "hou2014")
    assert "0.00639995" in write_report(tmp_path).read_text()


@pytest.mark.serial
def test_results_under_earlier_readings_are_shown_and_marked(tmp_path):
    shutil.copytree(STORED / "version-0.2.0/liu2009", tmp_path / "liu2009")
    page = write_report(tmp_path).read_text()
    assert "an earlier version saved table-5.1, table-5.2," in page
    assert "1.26447" in page  # on the criss-cross mesh that then stood for N=417


#: The code that the manual of 0.1.0 names.
NAMES = """
forms.crouzeix_raviart:crouzeix_raviart,bubble forms.jit:compile_form forms.morley:Morley
forms.gong2008:diffusion_absorption,pairing,load,squared_misfit
forms.hou2014:mass,load,resistance,divergence,reaction
forms.jeon2013:cell_boundary,cost,source,reaction_diffusion
forms.langer2023:local_weight,weighted_stiffness,stiffness,mass,load,squared_indicator
forms.liu2009:plate,plate_load,plate_cost meshes.parallel:on_root
.adaptivity: .data:as_ufl .failure:guarded .problem:Problem .report.verdicts:
.gong2008.equation: .gong2008.example: .gong2008.observation:
.hou2014.example: .hou2014.projected_gradient:
.jeon2013.example: .jeon2013.iterations: .jeon2013.untransformed:
.langer2023.control:coarse_control .langer2023.methods: .langer2023.bramble_pasciak:
.liu2009.discretisations:MorleyMethod .liu2009.example: .liu2009.inequality:projected_sor,uzawa
.liu2009.printed_multipliers: .solvers.active_set: .solvers.assembly:Unknowns .solvers.bounded:
.solvers.projection:project_by_cell
"""


def test_the_names_in_its_manual_still_import():
    for path, _, names in (entry.partition(":") for entry in NAMES.split()):
        module = import_module(path, "paper_problems")
        assert all(callable(getattr(module, name)) for name in names.split(",") if name)


@pytest.mark.serial
def test_the_names_and_arguments_of_the_second_release_are_there():
    for name in INTERFACE["names"].split():
        assert pkgutil.resolve_name(name) is not None
    for name, arguments in INTERFACE["arguments"].items():
        parameters = inspect.signature(pkgutil.resolve_name(name)).parameters
        assert set(arguments.split()) <= parameters.keys(), name
        by_position = [key for key, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
        common = zip(arguments.split(), [key for key in by_position if key != "self"], strict=False)
        assert all(then == now for then, now in common), name
    for paper, studies in INTERFACE["studies"].items():
        assert (
            set(studies.split()) <= import_module(f"paper_problems.{paper}.studies").STUDIES.keys()
        )


@pytest.mark.serial
@pytest.mark.parametrize("name", PAPERS.values())
def test_solutions_have_the_attributes_that_they_had(name):
    more = {"Tracking": {"regularization": "l2"}, "SourceRecovery": {"absorption": 1}}
    problem = getattr(paper_problems, name)(
        meshes.square(4), "1 + x / 9", weight=1e-3, **more.get(name, {})
    )
    assert set(INTERFACE["solutions"][name].split()) <= set(dir(problem.solve()))


@pytest.mark.serial
@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_commands_have_the_flags_that_they_had(command, monkeypatch, capsys):
    program, *words = command.split()
    monkeypatch.setattr(sys, "argv", [program, *words, "--help"])
    with pytest.raises(SystemExit):
        cli.main() if words else cli.paper_main(program.split(".")[1])
    shown = capsys.readouterr().out
    assert all(flag in shown for flag in INTERFACE["flags"][command].split())


def test_an_old_path_gives_the_very_module_of_the_new_one():
    for old, new in MOVED.items():
        assert import_module(f"paper_problems.{old}") is import_module(f"paper_problems.{new}")


@pytest.mark.serial
@pytest.mark.parametrize("path", ["data", "liu2009.inequality"])
def test_a_path_can_be_a_scripts_first_import(path):
    subprocess.run([sys.executable, "-c", f"import paper_problems.{path}"], check=True)


def test_a_distance_takes_the_arguments_that_it_took():
    from paper_problems.model.observations import Distance

    domain = irregular(2, 4)
    unknowns = Unknowns.interior(domain)
    x = ufl.SpatialCoordinate(domain.mesh)
    distance = Distance(unknowns, x[0], ufl.dx(domain.mesh))
    state = unknowns.zeros() + 2
    expanded = state.dot(distance.matrix * state) - 2 * distance.vector.dot(state) + 1 / 3
    assert distance.squared_misfit(unknowns.function(state, "state")) == pytest.approx(expanded)


def test_the_papers_own_forms_are_the_shared_equations():
    domain = irregular(2, 4)
    states = StateEquation(Equation.of(domain, {"diffusion": 3, "reaction": 2}, 2))
    space, dx = states.space, ufl.dx(domain.mesh)
    for form in (
        gong2008.diffusion_absorption(space, 3, 2, dx),
        langer2023.weighted_stiffness(space, 1 / 3) + 2 * langer2023.mass(space),
    ):
        assert (states.unknowns.matrix(form) - states.matrix).norm() < 1e-13 * states.matrix.norm()
    assert integrate(gong2008.squared_misfit(3, 1, dx)) == pytest.approx(4)
