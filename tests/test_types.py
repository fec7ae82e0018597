"""What a type checker and an editor make of the public interface, without running it."""

import ast
import re
import subprocess
import sys
from typing import get_type_hints

import pytest
from support import ROOT

from paper_problems.core.shared_keywords import Limits, LimitTypes
from paper_problems.gong2008.simulation import Simulation, SimulationTypes

pytestmark = pytest.mark.serial

#: mypy must object to exactly the lines that are marked.
SCRIPT = """
import meshes
from paper_problems import ControlConstrained, FluxControl, SourceRecovery, StateConstrained
from paper_problems import OptimalControl, Tracking, simulate
from paper_problems import Trackng  # wrong

mesh = meshes.square(4)
Tracking(mesh, "x", method="minres", regularization="energy").adapt(max_dofs=3, rule="red-green")
StateConstrained(mesh, 1, weight=1, method="morley").solve().contact_vertices + 1
OptimalControl(mesh, 1, weight=0, actuators={"a": 1}).solve().amplitudes["a"] + 1
OptimalControl(mesh, 1, weight=1, upper=1)  # wrong
simulate(mesh, source=1, detectors=[[0, 0]], reading="fluence")
Tracking(mesh, 1, method="nonsense")  # wrong
SourceRecovery(mesh, 1, weight="auto", method="nonsense")  # wrong
ControlConstrained(mesh, 1, weight=1, method="nonsense")  # wrong
ControlConstrained(mesh, 1, weight=1, discretisation="morley")  # wrong
ControlConstrained(mesh, 1, weight=1, uper=1)  # wrong
StateConstrained(mesh, 1, weight=1, method="nonsense")  # wrong
FluxControl(mesh, 1, weight=1, method="nonsense")  # wrong
FluxControl(mesh, 1)  # wrong
Tracking(mesh, 1).adapt(max_dof=3)  # wrong
Tracking(mesh, 1).adapt(max_levels=2).eror  # wrong
simulate(mesh, source=1, detectors=[[0, 0]], sorce=1)  # wrong
simulate(mesh, source=1)  # wrong
"""


def test_mypy_finds_wrong_words_keywords_and_names(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    run = subprocess.run([sys.executable, "-m", "mypy", script], cwd=ROOT, capture_output=True)
    found = re.findall(r"script.py:(\d+): error", run.stdout.decode())
    marked = [str(n) for n, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")]
    assert list(dict.fromkeys(found)) == marked, run.stdout


@pytest.mark.parametrize(
    ("types", "keywords"), [(LimitTypes, Limits), (SimulationTypes, Simulation)]
)
def test_a_functions_typed_keywords_are_the_declared_ones(types, keywords):
    assert get_type_hints(types).keys() == keywords.declared().keys()


def test_no_docstring_holds_a_placeholder():
    for path in (ROOT / "paper_problems").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                assert not re.search(r"\w: \.\.\.$", ast.get_docstring(node) or "", re.M), node.name
