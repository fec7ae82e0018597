"""Files that version 0.1.0 wrote or read, in format 1, still open and mean the same."""

import json
import shutil

import pytest
from support import ROOT, WORLD, solve_file, solve_text

from meshes.parallel import on_root
from paper_problems import PROBLEMS
from paper_problems.report import files
from paper_problems.report.pages import write_case_page, write_report

pytestmark = pytest.mark.usefixtures("no_pictures")
STORED = ROOT / "tests/fixtures/format-1"


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(part, (*path, key))
    else:
        yield path, value


@pytest.mark.serial
@pytest.mark.parametrize("problem", PROBLEMS)
def test_case_files_give_the_summaries_that_they_gave(tmp_path, problem):
    stored = files.read_json(STORED / f"cases/{problem}.json")
    found = dict(leaves(solve_file(STORED / f"cases/{problem}.toml", tmp_path)))
    for path, value in leaves(stored):
        if not {"seconds", "versions", "figures", "iterations", "optimality"} & set(path):
            is_float = isinstance(value, float)
            assert found[path] == (pytest.approx(value, rel=1e-6) if is_float else value), path
    assert {path[0] for path in found} >= {key for key, value in stored.items() if value} - {
        "figures"
    }
    write_case_page(stored, tmp_path)
    assert f"{stored['objective']:.6g}" in (tmp_path / "summary.html").read_text()


def test_a_checkpoint_resumes(folder):
    on_root(WORLD, lambda: shutil.copytree(STORED / "checkpoint", folder / "out/checkpoint"))
    text = (STORED / "tracking.toml").read_text().replace("max_levels = 2", "max_levels = 3")
    levels = solve_text(folder, text, resume=True)["levels"]
    stored = json.loads((STORED / "summary.json").read_text())["levels"]
    assert len(levels) == 3 and levels[0] == stored[0]
    assert levels[1]["error"] == pytest.approx(stored[1]["error"], rel=1e-9)


@pytest.mark.serial
def test_saved_results_make_a_report(tmp_path):
    shutil.copytree(STORED / "hou2014", tmp_path / "hou2014")
    assert "0.00639995" in write_report(tmp_path).read_text()
