"""The manual's code runs, its links lead somewhere, and it agrees with the code."""

import re
import shlex
import tomllib
from importlib import import_module

import pytest
from support import ROOT, solve_text

from paper_problems import PAPERS

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = re.compile(rf"```{language}\n(.*?)```", re.S)
    found = [
        pytest.param(b, id=page.stem) for page in PAGES for b in pattern.findall(page.read_text())
    ]
    assert found
    return found


@pytest.mark.parametrize("code", blocks("python"))
def test_code_runs(code, capsys):
    exec(code, {})
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("text", blocks("toml"))
def test_case_files_solve(text, tmp_path, no_pictures):
    (tmp_path / "data").symlink_to(ROOT / "examples/data")
    assert solve_text(tmp_path, text)["converged"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_code_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            titles = re.findall("^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]
    for module, name in re.findall(r"`((?:forms|meshes|paper_problems)(?:\.\w+)*)\.(\w+)`", text):
        assert (
            name == "py"
            or hasattr(import_module(module), name)
            or import_module(f"{module}.{name}")
        )


def test_the_readme_repeats_the_generated_scoreboard():
    totals = (ROOT / "docs/scoreboard.md").read_text().split("\n\n")[2]
    assert len(totals.splitlines()) == 2 + len(PAPERS)
    assert totals in PAGES[0].read_text()


def test_the_route_for_ones_own_dolfinx_lists_all_other_dependencies():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (line,) = re.findall("--no-deps .*\npip install (.*)", (ROOT / "docs/install.md").read_text())
    assert shlex.split(line) == [name for name in needed if not name.startswith("dolfinx")]


def test_the_image_and_the_workflow_install_the_readmes_system_packages():
    packages = re.search("apt install (.*)", PAGES[0].read_text())[1]
    for name in ("docker/Dockerfile", ".github/workflows/test.yml"):
        assert packages in " ".join((ROOT / name).read_text().replace("\\", "").split())
