"""Spare each new form the work that is the same for all forms.

For a usual form, most of the C compiler's time goes into reading `Python.h`, and most of
setuptools' into searching the installed packages for plugins. The compiler's options stay as they
are, so the tests run, and leave in the cache, the kernels that a user gets.
"""

import importlib.metadata
import os
import shlex
import subprocess
import sysconfig
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

#: How each module of CFFI and FFCx begins.
HEADER = "#define Py_LIMITED_API\n#include <Python.h>\n#include <math.h>\n"
#: GCC reads the plain header instead, if a form's options do not suit those of the compiled one.
OPTIONS = ["-fPIC", "-std=c17", "-O3", "-g0", "-fno-math-errno"]


def precompile(header):
    header.write_text(HEADER)
    compiler, flags = (
        shlex.split(os.environ.get(name, sysconfig.get_config_var(name) or ""))
        for name in ("CC", "CFLAGS")
    )
    include = f"-I{sysconfig.get_path('include')}"
    command = [*compiler, *flags, *OPTIONS, include, header, "-o", f"{header}.gch"]
    subprocess.run(command, check=True, capture_output=True)


@contextmanager
def shared_work():
    """The processes that a test starts inherit the header."""
    with TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(importlib.metadata, "entry_points", cache(importlib.metadata.entry_points))
        header = Path(folder) / "form.h"
        with suppress(OSError, subprocess.CalledProcessError):  # forms compile without it too
            precompile(header)
            patch.setenv("CPPFLAGS", shlex.join(["-include", str(header)]), prepend=" ")
        yield
