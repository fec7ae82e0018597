"""The manual's code runs, its links lead somewhere, and it agrees with the code."""

import inspect
import re
import runpy
import shlex
import textwrap
import tomllib
from importlib import import_module

import pytest
from support import ROOT, solve_text

import meshes
import paper_problems
from paper_problems import CLASSES, PAPERS
from paper_problems.output.paper_files import about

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
def test_code_runs(code, capsys, tmp_path, monkeypatch, no_pictures):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("text", blocks("toml"))
def test_case_files_solve(text, tmp_path, no_pictures):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    assert solve_text(tmp_path, text)["converged"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_code_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            titles = re.findall("^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]
    for module, name in re.findall(r"`((?:forms|meshes|paper_problems)(?:\.\w+)*)\.(\w+)`", text):
        assert (
            name == "py"
            or hasattr(import_module(module), name)
            or import_module(f"{module}.{name}")
        )


def test_the_generated_pages_are_current():
    for name, page in runpy.run_path(ROOT / "scripts/write_reference.py")["PAGES"].items():
        assert (ROOT / "docs" / name).read_text() == page(), "run scripts/write_reference.py"


def test_the_readme_counts_the_errata():
    errata = [erratum for paper in PAPERS for erratum in about(paper)["errata"]]
    misprints = sum("misprint" in erratum for erratum in errata)
    text = " ".join(PAGES[0].read_text().split())
    assert f"{misprints} misprints and {len(errata) - misprints} " in text


def test_the_table_of_who_takes_what_is_true():
    section = (ROOT / "docs/problems.md").read_text().split("## Which problem takes what")[1]
    head, _, *rows = (line.split("|")[1:-1] for line in section.split("\n\n")[1].splitlines())
    classes = [getattr(paper_problems, name.strip(" `")) for name in head[1:]]
    assert len(classes) == len(CLASSES) and len(rows) > 10
    for keys, *marks in rows:
        for key in re.findall(r"\w+", keys):
            takes = [key in cls.declared() or hasattr(cls, key) for cls in classes]
            assert takes == ["✓" in mark for mark in marks], key


def test_the_manual_lists_the_tested_mesh_formats():
    text = (ROOT / "docs/mesh-files.md").read_text()
    for found in meshes.formats.FORMATS:
        assert f"| {found.title.replace(' or', ',')} |" in text


@pytest.mark.parametrize("name", CLASSES.values())
def test_help_has_all_keywords_and_attributes_and_an_example_that_runs(name):
    cls, solutions = getattr(paper_problems, name), []
    assert all(f"\n    {key}: " in cls.__doc__ for key in cls.declared())
    code = textwrap.dedent(cls.__doc__.split("Example:\n")[1])
    exec(code, names := {name: cls, "meshes": meshes, "print": solutions.append})
    assert len(solutions) == 1 and repr(names["problem"]).startswith(f"{name}(<")
    solution = names["problem"].solve()
    listed = re.findall(r"\w+", " ".join(re.findall(r"\n    (\w.*?):", type(solution).__doc__)))
    described = listed + re.findall(r"`(\w+)`", type(solution).__doc__)
    assert {key for key in vars(solution) if not key.startswith("_")} <= set(described)
    assert f"objective {solution.objective:.6g}" in str(solution)


def test_public_functions_list_their_arguments_and_results():
    functions = [getattr(meshes, name) for name in meshes.__all__] + [paper_problems.simulate]
    for function in filter(inspect.isfunction, functions):
        arguments = function.__doc__.split("Args:")[1].split("Returns:")[0]
        assert all(f"{key}:" in arguments for key in inspect.signature(function).parameters)
        assert "Returns:" in function.__doc__ and "Raises:" in function.__doc__


def test_the_route_for_ones_own_dolfinx_lists_all_other_dependencies():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (line,) = re.findall("--no-deps .*\npip install (.*)", (ROOT / "docs/install.md").read_text())
    assert shlex.split(line) == [name for name in needed if not name.startswith("dolfinx")]


def test_the_image_and_the_workflow_install_the_readmes_system_packages():
    packages = re.search("apt install (.*)", PAGES[0].read_text())[1]
    for name in ("docker/Dockerfile", ".github/workflows/test.yml"):
        assert packages in " ".join((ROOT / name).read_text().replace("\\", "").split())
