import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import regression
from support import ROOT

from paper_problems import PAPERS
from paper_problems.output.paper_files import published
from paper_problems.report.verdicts import Printed

pytestmark = pytest.mark.serial
MPIRUN = Path(sys.executable).with_name("mpirun")
LANGER = ["-m", "paper_problems.langer2023"]


def run(*arguments, ranks=1, cwd=None, **environment):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *arguments]
    # While one rank compiles, the others must not spin: other tests need that core.
    environment |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    environment |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20"}
    return subprocess.run(
        command, capture_output=True, text=True, timeout=400, cwd=cwd, env=os.environ | environment
    )


def studies(folder, paper="langer2023"):
    return json.loads((folder / paper / "results.json").read_text())["studies"]


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    result = run("-m", "paper_problems", "reproduce", "--size", "quick", "--out", folder, ranks=2)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder, "could not be drawn" not in result.stderr


@pytest.mark.parametrize("paper", PAPERS)
def test_quick_size_holds(paper, quick):
    folder, can_draw = quick
    found, tables = studies(folder, paper), published(paper)
    verdicts = {entry["verdict"] for study in found.values() for entry in study["entries"]}
    assert verdicts & {"reproduced", "consistent"} and {"differs", "not-run"} <= verdicts
    for name in tables:
        judged = {(e["row"], e["column"]) for e in found[name]["entries"] if e["verdict"]}
        assert judged == Printed(tables, name).values.keys()
    assert list((folder / paper).glob("figure-*.png")) or not can_draw


def test_the_quick_numbers_have_not_moved(quick):
    found, stored = regression.computed(quick[0]), regression.stored()
    assert found.keys() == stored.keys()
    for key, value in stored.items():
        is_count = re.search("iterations|steps|sweeps|CG|Krylov", key[-1])
        # A count may move with rounding, and an iterative solver's result within its tolerance.
        slack = 1 + value // 20 if is_count else 1e-5 * abs(value) + 1e-9
        assert abs(found[key] - value) <= slack, key


def test_the_report_stands_alone_and_can_be_rebuilt(quick):
    folder, _ = quick
    page = (folder / "report.html").read_text()
    assert not re.findall(r'(?:src|href)="(?!data:|#)', page)
    assert set(re.findall(r'href="#(.*?)"', page)) <= set(re.findall(r'id="(.*?)"', page))
    assert "was not run" not in page  # each erratum has its evidence
    assert "earlier version" not in page
    assert "mpirun -n 2 python -m paper_problems reproduce --size quick" in page
    assert "n=16,L2,0.0063999" in (folder / "hou2014/tables/table-1.csv").read_text()
    assert all(path.read_text().isascii() for path in folder.glob("*/tables/*.tex"))
    (folder / "report.html").unlink()
    assert run("-m", "paper_problems", "report", "--out", folder).returncode == 0
    assert (folder / "report.html").read_text() == page


@pytest.mark.parametrize(
    "arguments", [["tabel-1"], ["--size", "huge"], ["--out", f"{os.devnull}/x"]]
)
def test_bad_input_gives_one_message(arguments):
    result = run(*LANGER, *arguments, ranks=3)
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 1


def test_an_error_on_one_rank_ends_all():
    script = """
from mpi4py import MPI
from paper_problems.core.failure import guarded
def job():
    if MPI.COMM_WORLD.rank > 0:
        raise OSError("disk full")
    MPI.COMM_WORLD.Barrier()
raise SystemExit(guarded(job))
"""
    result = run("-c", script, ranks=3)
    assert result.returncode != 0
    assert result.stderr.count("disk full") == 1


def test_a_failed_study_keeps_the_others(tmp_path):
    arguments = [*LANGER, "--size", "quick", "--out", tmp_path]
    limited = run(*arguments, "table-2", "errata", PETSC_OPTIONS="-tracking_ksp_max_it 5")
    assert limited.returncode == 1
    assert "DIVERGED" in studies(tmp_path)["table-2"]["error"]
    assert run("-m", "paper_problems", "report", "--out", tmp_path).returncode == 0
    assert "Stopped early: " in (tmp_path / "report.html").read_text()
    assert run(*arguments, "table-2").returncode == 0
    assert studies(tmp_path)["errata"]["entries"][0]["verdict"] == "reproduced"


def test_interrupt_loses_only_the_running_study(tmp_path):
    command = [sys.executable, *LANGER, "errata", "table-3", "--out", tmp_path]
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        # A container or a background job may hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        next(line for line in job.stderr if line.startswith("table-3"))
        job.send_signal(signal.SIGINT)
        assert "interrupted" in job.stderr.read()
    assert job.returncode == 130
    assert list(studies(tmp_path)) == ["errata"]


def test_a_form_cache_that_has_lost_files_is_rebuilt(tmp_path):
    script = """
import meshes, ufl, forms.jit, pathlib, os, sys
for n, ending in enumerate(["c.cached", "so", "c"], 1):
    forms.jit.compile_form(n * ufl.dx(meshes.interval(2).mesh))
    newest = max(pathlib.Path(os.environ["XDG_CACHE_HOME"]).rglob("*.c"), key=os.path.getmtime)
    print(*newest.parent.glob(f"{newest.stem}*.{ending}"))
"""
    lost = run("-c", script, XDG_CACHE_HOME=str(tmp_path)).stdout.split()
    assert len(lost) == 3
    for name in lost:
        Path(name).unlink()
    assert run("-c", script, XDG_CACHE_HOME=str(tmp_path)).returncode == 0


def test_a_run_that_is_killed_on_its_third_level_resumes_on_other_ranks(tmp_path):
    """With the default options, and so a relative folder."""
    (tmp_path / "case.toml").write_text(run("-m", "paper_problems", "new", "tracking").stdout)
    solve = ["-m", "paper_problems", "solve", "case.toml"]
    assert run(*solve, "--out", "whole", cwd=tmp_path).returncode == 0
    with subprocess.Popen(
        [sys.executable, *solve], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as job:
        next(line for line in job.stderr if "level 3" in line)
        job.kill()
    assert not (tmp_path / "results/summary.json").exists()
    resumed = run(*solve, "--resume", ranks=3, cwd=tmp_path)
    assert resumed.returncode == 0 and "level 1:" not in resumed.stderr
    whole, found = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("whole", "results")
    )
    assert [level["cells"] for level in found["levels"]] == [
        level["cells"] for level in whole["levels"]
    ]
    assert found["objective"] == pytest.approx(whole["objective"], rel=1e-6)
    assert (tmp_path / "results/solution.png").exists() or "could not be drawn" in resumed.stderr


def test_a_bad_case_file_is_refused_before_dolfinx_loads(tmp_path):
    (tmp_path / "a.toml").write_text('problem = "tracking"\n[mseh]')
    result = run("-X", "importtime", "-m", "paper_problems", "solve", tmp_path / "a.toml")
    assert result.returncode == 2
    assert "Did you mean 'mesh'" in result.stderr
    assert "| dolfinx" not in re.sub(" +", " ", result.stderr)


def test_a_users_files_do_not_hide_our_packages(tmp_path):
    (tmp_path / "meshes").mkdir()
    (tmp_path / "forms.py").write_text("raise SystemExit('the wrong forms')")
    result = run(*LANGER, "errata", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert run("-c", "from meshes import square", cwd=tmp_path).returncode == 0
    script = run("-c", "from paper_problems import Tracking", cwd=tmp_path)
    assert "forms.py hides the package 'forms' of paper-problems. Rename it" in script.stderr


def test_an_older_dolfinx_is_named(tmp_path):
    (tmp_path / "dolfinx.py").write_text("__version__ = '0.9.0'")
    result = run(*LANGER, "--out", tmp_path, PYTHONPATH=str(tmp_path))
    assert result.stderr == "error: paper-problems needs DOLFINx 0.11, but this is 0.9.0\n"


def test_the_example_script_runs():
    output = run(Path(__file__).parents[1] / "examples/phantom.py", ranks=2).stdout
    _, *centre = map(float, re.findall(r"-?[\d.]+", output))
    assert centre == pytest.approx([3, -2, 7.5], abs=0.5)


@pytest.mark.parametrize("start", [LANGER, ["-c", "from paper_problems import Tracking"]])
def test_complex_scalars_are_named(tmp_path, start):
    (tmp_path / "dolfinx.py").write_text(
        "__version__ = '0.11.0'\ndefault_scalar_type = complex\nfem = la = None"
    )
    result = run(*start, cwd=tmp_path, PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)]))
    assert result.returncode == 1
    assert "real scalars in double precision, but these have complex128" in result.stderr


@pytest.mark.parametrize(("ranks", "step"), [(1, "run._solve"), (2, "results.write_fields")])
def test_sigterm_ends_quietly_and_leaves_whole_results_or_none(tmp_path, ranks, step):
    case = 'problem = "tracking"\nmesh = { shape = "square", cells = 4 }\ndata.target = 1'
    (tmp_path / "case.toml").write_text(case)
    script = f"""
import signal
from paper_problems.cases import run
from paper_problems.cli import main
from paper_problems.output import results
def terminated(*arguments, step={step}):
    signal.raise_signal(signal.SIGTERM)
    return step(*arguments)
{step} = terminated
main()
"""
    out = tmp_path / "out"
    arguments = ["solve", tmp_path / "case.toml", "--no-pictures", "--out", out]
    result = run("-c", script, *arguments, ranks=ranks)
    assert abs(result.returncode) == signal.SIGTERM
    assert "PETSC ERROR" not in result.stderr + result.stdout
    whole = {"fields", "summary.html", "summary.json"}
    assert {path.name for path in out.iterdir()} == (set() if step == "run._solve" else whole)
