"""Imports point one way. Those inside functions, and those for type checkers, count too."""

import ast
import graphlib
from functools import cache

import pytest
from support import ROOT

from paper_problems import CLASSES

pytestmark = pytest.mark.serial

#: Lowest first. Those in one tuple do not import each other.
LAYERS = [
    ("forms", "meshes"),
    ("errors",),
    ("solvers",),
    ("optimise", "model"),
    ("discrete", "output"),
    ("estimate",),
    ("core", "report"),
    (*CLASSES, "cases"),
    ("cli",),
    ("__main__",),
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}
#: It lists the papers for all layers, and loads their classes only on first use.
FRONT = "paper_problems"


@cache
def imports():
    """For each of the project's modules, those that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in ("forms", "meshes", "paper_problems")
        for path in (ROOT / package).rglob("*.py")
    }

    def imported(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if not isinstance(node, ast.ImportFrom):
            return []
        assert node.level == 0, "relative imports would slip through"
        members = [f"{node.module}.{alias.name}" for alias in node.names]
        return [member if member in paths else node.module for member in members]

    return {
        module: {name for node in ast.walk(ast.parse(path.read_text())) for name in imported(node)}
        & paths.keys() - {FRONT}
        for module, path in paths.items()
    }


def layer_of(module):
    if module.endswith(".__main__"):
        return "__main__"
    return module.removeprefix(FRONT + ".").split(".")[0]


def test_only_four_modules_lie_loose():
    loose = {path.stem for path in (ROOT / FRONT).glob("*.py")}
    assert loose == {"__init__", "__main__", "cli", "errors"}


def test_a_module_imports_only_its_own_layer_and_lower_ones():
    upward = [
        f"{module} imports {other}"
        for module, others in imports().items()
        if module != FRONT
        for other in others
        if layer_of(other) != layer_of(module)
        and HEIGHTS[layer_of(other)] >= HEIGHTS[layer_of(module)]
    ]
    assert upward == []


def test_no_imports_form_a_cycle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("meshes.domain") < order.index("paper_problems.core.problem")


@pytest.mark.parametrize(
    ("call", "home"),
    [("PETSc.SNES()", "solvers/snes.py"), (".setMGLevels(", "solvers/multigrid.py")],
)
def test_snes_and_multigrid_are_each_set_up_in_one_place(call, home):
    users = [path for path in (ROOT / FRONT).rglob("*.py") if call in path.read_text()]
    assert users == [ROOT / FRONT / home]
