"""Run a function of this package in a process of its own, without MPI or DOLFINx.

Readers may crash, hang, print or exit on a broken file, and Gmsh has one global state, which may
be the user's.
"""

import importlib
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any


class ChildError(Exception):
    """Says why the child gave no result."""


def in_child(function: str, *arguments: Any, patience: float | None = None) -> Any:
    """`function` is like "package.module:name", below this folder. It must return plain data."""
    with tempfile.TemporaryDirectory() as scratch:
        result, command = Path(scratch) / "result", [sys.executable, "-P", __file__]
        try:
            call = pickle.dumps((function, arguments, result))
            subprocess.run(command, capture_output=True, timeout=patience, input=call)
        except subprocess.TimeoutExpired:
            raise ChildError(
                f"its reader did not end in {patience:.0f} s; is it cut off?"
            ) from None
        if not result.exists():
            raise ChildError("its reader crashed; is it damaged?")
        failure, value = pickle.loads(result.read_bytes())
    if failure:
        raise ChildError(failure)
    return value


def _main() -> None:
    function, arguments, result = pickle.load(sys.stdin.buffer)
    # A bare package, since importing the real one would load DOLFINx.
    package = sys.modules["meshes"] = type(sys)("meshes")
    package.__path__ = [str(Path(__file__).parent)]
    module, name = function.split(":")
    try:
        outcome: tuple[str | None, Any] = (
            None,
            getattr(importlib.import_module(f"meshes.{module}"), name)(*arguments),
        )
    except Exception as error:
        outcome = " ".join(str(error).split()) or type(error).__name__, None
    draft = result.with_name("draft")
    draft.write_bytes(pickle.dumps(outcome))
    draft.rename(result)


if __name__ == "__main__":
    _main()
