"""Modules that a released manual names, and that have moved since. Their old paths still import."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "paper_problems."
#: Each old path, and today's.
MOVED = {
    "adaptivity": "core.adaptivity",
    "data": "model.data",
    "failure": "core.failure",
    "problem": "core.problem",
    "model.keywords": "core.shared_keywords",
    "model.lagrange": "discrete.state",
    "model.observations": "discrete.misfits",
    "solvers.active_set": "optimise.active_set",
    "solvers.bounded": "optimise.problem",
    "solvers.projection": "optimise.projection",
}


class MovedModules(MetaPathFinder, Loader):
    """An entry for `sys.meta_path`. It answers an old path with the very module of the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        new_path = _PACKAGE + MOVED[module.__name__.removeprefix(_PACKAGE)]
        sys.modules[module.__name__] = importlib.import_module(new_path)
