"""The short commands. They run in this process, which saves the start of DOLFINx for each."""

import json
import signal
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from support import ROOT

from paper_problems import cli
from paper_problems.hou2014.studies import STUDIES
from paper_problems.output.paper_files import published
from paper_problems.report import runner

pytestmark = pytest.mark.serial


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in the test's folder. Gives its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line, main=cli.main):
        monkeypatch.setattr(sys, "argv", ["paper-problems", *line.split()])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    on_interrupt = signal.getsignal(signal.SIGINT)  # a command that fails ignores it from then on
    yield run
    signal.signal(signal.SIGINT, on_interrupt)


def test_info_says_what_a_file_holds(tmp_path, command):
    """The rectangle 3 × 4. `cut` is its diagonal, and `corner` that with its bottom."""
    (tmp_path / "a.inp").write_text(
        "*Node\n1,0,0\n2,3,0\n3,3,4\n4,0,4\n*Element, type=CPS3, elset=plate\n1,1,2,3\n2,1,3,4\n"
        "*Element, type=T2D2, elset=corner\n3,1,2\n4,1,3\n*Elset, elset=cut\n4\n"
    )
    status, output, _ = command("info a.inp")
    assert status == 0
    assert output.startswith("a.inp: Abaqus\n2 triangles, 4 vertices\nextent: [0, 3] × [0, 4]\n")
    assert "  plate: area 12\n" in output
    assert "  corner: length 8, of which 5 inside the mesh\n" in output
    assert "  cut: length 5, inside the mesh\n" in output


def test_simulate_takes_its_options(tmp_path, command):
    """Between mirrors, a uniform source gives the fluence source / absorption."""
    (tmp_path / "places.csv").write_text("x,y\n0,0.5\n1,0.25\n")
    (tmp_path / "a.toml").write_text(
        'problem = "source-recovery"\nmesh = { shape = "square", cells = 2 }\n[data]\n'
        'absorption = 2\nreflection_factor = 1e9\nreading = "fluence"\ndetectors = "places.csv"'
    )
    line = "simulate a.toml --source 1 --power 3 --noise 0.1 --seed 5 --out made.csv"
    status, output, _ = command(line)
    assert (status, output) == (0, "Saved 2 rows of x, y, value in made.csv\n")
    table = np.loadtxt(tmp_path / "made.csv", delimiter=",", skiprows=1)
    assert table[:, :2].tolist() == [[0, 0.5], [1, 0.25]]
    noise = 0.1 * np.random.default_rng(5).standard_normal(2)
    assert table[:, 2] == pytest.approx(1.5 * (1 + noise))


def test_a_paper_lists_its_studies_and_runs_none(tmp_path, command):
    status, output, _ = command("--list", lambda: cli.paper_main("hou2014"))
    titles = [[name, table["title"]] for name, table in published("hou2014").items()]
    assert status == 0
    assert [line.split(maxsplit=1) for line in output.splitlines()] == titles
    assert not list(tmp_path.iterdir())


def test_a_study_with_a_bug_is_recorded_and_the_next_one_runs(tmp_path, monkeypatch, command):
    monkeypatch.setitem(STUDIES, "table-1", lambda _: 1 / 0)
    monkeypatch.setitem(STUDIES, "errata", lambda sheet: sheet.record("row", {"column": 7}))
    status, _, errors = command("table-1 errata", lambda: cli.paper_main("hou2014"))
    studies = json.loads((tmp_path / "results/hou2014/results.json").read_text())["studies"]
    assert status == 1 and "Traceback" in errors
    assert studies["table-1"]["error"] == "ZeroDivisionError: division by zero"
    assert 7 in [entry["computed"] for entry in studies["errata"]["entries"]]


def test_on_several_ranks_a_bug_in_a_study_ends_the_run(monkeypatch):
    """The other ranks may be waiting for the one that has failed."""
    monkeypatch.setattr(runner, "MPI", Mock(**{"COMM_WORLD.size": 2}))
    with pytest.raises(ZeroDivisionError):
        runner._run(lambda _: 1 / 0, Mock())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info absent.msh", "absent.msh: no such file"),
        ("simulate plain.toml", "'tracking' has no readings to simulate"),
        ("solve plain.toml --resume", "--resume: plain.toml has no [adapt] section"),
        ("solve adaptive.toml --resume", "--resume: there is no checkpoint in results"),
        ("solve adaptive.toml", "absent.msh: no such file"),
        ("report", "results has no saved results"),
        ("report --out later", "results.json (format 2, not 1); move it"),
    ],
)
def test_a_command_that_cannot_run_says_why(tmp_path, command, line, cause):
    case = 'problem = "tracking"\nmesh.file = "absent.msh"\ndata.target = 1\n'
    (tmp_path / "plain.toml").write_text(case)
    (tmp_path / "adaptive.toml").write_text(case + "adapt.max_levels = 2")
    (tmp_path / "later/hou2014").mkdir(parents=True)
    (tmp_path / "later/hou2014/results.json").write_text('{"format": 2}')
    status, _, errors = command(line)
    assert status == 2
    assert cause in errors and errors.count("\n") == 1


def test_an_installation_without_dolfinx_is_named():
    """With -S, Python finds no installed package."""
    line = [sys.executable, "-S", "-E", "-m", "paper_problems", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 1
    assert result.stderr.startswith("error: DOLFINx 0.11 and mpi4py are missing")
