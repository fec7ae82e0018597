"""Run a function of this package in a process of its own, without MPI or DOLFINx.

Readers may crash, hang, print or exit on a broken file, and Gmsh has one global state, which may
be the user's.
"""

import importlib
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

#: The variables by which launchers tell a process that it is a rank of their job.
_LAUNCHER = re.compile(
    "(PMIX?|OMPI|ORTE|PRTE|HYDI|HYDRA|I_MPI|MV2|MPIRUN|PALS|ALPS|SLURM|FLUX)_|MPI_LOCAL"
)
#: A library's message is cut after this many characters, since it may quote the whole file.
_LONGEST_CAUSE = 150


class ChildError(Exception):
    """Says why the child gave no result.

    Attributes:
        is_explained: Whether the function has named a cause in the user's terms, or a library
            that is missing. If not, it has only failed.
    """

    def __init__(self, message: str, is_explained: bool = False) -> None:
        super().__init__(message)
        self.is_explained = is_explained


def environment() -> dict[str, str]:
    """A child's environment. It lacks the launcher's variables, by which MPI would join the job."""
    return {name: value for name, value in os.environ.items() if not _LAUNCHER.match(name)}


def in_child(function: str, *arguments: Any, patience: float = 0) -> Any:
    """Call a function in a child process, and return its result or raise a `ChildError`.

    `function` is like "package.module:name", below this folder. It must return plain data.

    `patience` limits its processor time, in seconds, which a busy machine or a slow disk does not
    use up. The function may extend it: see `meshes.formats.files.allow_time`.
    """
    with tempfile.TemporaryFile() as file:  # it has no name, so that a killed run leaves nothing
        child = subprocess.run(
            [sys.executable, "-P", __file__],
            input=pickle.dumps((function, arguments, patience, file.fileno())),
            capture_output=True,
            env=environment(),
            pass_fds=[file.fileno()],
        )
        file.seek(0)
        answer = file.read()
    if child.returncode == -signal.SIGPROF:
        raise ChildError("it did not end in time")
    if child.returncode or not answer:
        raise ChildError("it crashed")
    failure, value = pickle.loads(answer)
    if failure:
        raise ChildError(*failure)
    return value


def described(error: Exception) -> tuple[str, bool]:
    """The arguments of the `ChildError` for an exception."""
    from meshes.formats.content import FormatError  # `_main` must set up the package first

    text = " ".join(str(error).split())
    if isinstance(error, FormatError | ImportError):
        return text, True
    return f"{type(error).__name__}: {text[:_LONGEST_CAUSE]}".removesuffix(": "), False


def _main() -> None:
    function, arguments, patience, descriptor = pickle.load(sys.stdin.buffer)
    signal.setitimer(signal.ITIMER_PROF, patience)
    # A bare package, since importing the real one would load DOLFINx.
    package = ModuleType("meshes")
    package.__path__ = [str(Path(__file__).parent)]
    sys.modules["meshes"] = package
    module_name, name = function.split(":")
    failure = None
    value = None
    try:
        module = importlib.import_module(f"meshes.{module_name}")
        value = getattr(module, name)(*arguments)
    except Exception as error:
        failure = described(error)
    with os.fdopen(descriptor, "wb") as answer:
        pickle.dump((failure, value), answer)
    os._exit(0)  # a library that crashes while it is unloaded must not cost the result


if __name__ == "__main__":
    _main()
