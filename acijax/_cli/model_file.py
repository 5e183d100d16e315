"""Running a user's model file, which may import the modules beside it.

Its folder is not put on `sys.path`. There, a script called `scipy.py` or `bottleneck.py` could be
imported by a library, and one model's helpers by the next. A finder serves the folder to the model
file and its helpers alone, and a name that Python also knows from elsewhere is refused.
"""

import ast
import importlib
import inspect
import runpy
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any


def run_model_file(file: str) -> dict[str, Any]:
    """What the file defines. It can import its helpers until another file is run."""
    for earlier in [finder for finder in sys.meta_path if isinstance(finder, _Helpers)]:
        earlier.uninstall()
    importlib.invalidate_caches()
    helpers = _Helpers(file)
    helpers.admit(file)
    sys.meta_path.insert(0, helpers)
    # While it runs, the file takes the place of any module that has its name.
    name = Path(file).stem
    if name in sys.modules or _elsewhere(name):
        name += "_model"
    return runpy.run_path(file, run_name=name)


def imports_helpers(file: str) -> bool:
    return any(map(_Helpers(file).beside, _imported_names(file)))


class _Helpers:
    """An import finder for the modules beside one model file."""

    def __init__(self, file: str):
        self.folder = Path(file).resolve().parent
        self.importers: set[str] = set()  # the files that it serves
        self.names: set[str] = set()  # the modules and packages that it has served

    def admit(self, file: str) -> None:
        """Check the file's imports now, since no finder is asked for a module that is loaded."""
        self.importers.add(file)
        for name in _imported_names(file):
            self.beside(name)

    def beside(self, name: str) -> ModuleSpec | None:
        """The helper of this name, if there is one."""
        spec = PathFinder.find_spec(name, [str(self.folder)])
        if spec is None:
            return None
        if spec.origin is None:  # a folder with no __init__.py, whose list would follow sys.path
            spec.submodule_search_locations = [str(self.folder / name)]
        other = _elsewhere(name)
        if other is None or _location(other) == _location(spec):
            return spec
        if spec.origin is None and other.origin is not None:
            return None  # as in Python, a module comes before a mere folder
        if other.origin is None and spec.origin is not None and name not in sys.modules:
            return spec
        own = self.folder / name if spec.submodule_search_locations else spec.origin
        raise ValueError(
            f"The model imports {name!r}, which could be {own} or the module of that name that "
            f"Python already has ({_location(other)}). Rename the one beside the model, and its "
            "imports if it is the one you mean."
        )

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if "." in name:
            if name.partition(".")[0] not in self.names:
                return None
            spec = PathFinder.find_spec(name, path)
        else:
            spec = self.beside(name) if _importing_file() in self.importers else None
            if spec is not None:
                self.names.add(name)
        if spec is not None and spec.origin is not None and spec.origin.endswith(".py"):
            self.admit(spec.origin)
        return spec

    def uninstall(self) -> None:
        sys.meta_path.remove(self)
        for name in list(sys.modules):
            if name.partition(".")[0] in self.names:
                del sys.modules[name]


def _elsewhere(name: str) -> ModuleSpec | None:
    """The module that Python would import if there were no model file."""
    if name in sys.modules:
        module = sys.modules[name]
        origin = getattr(module, "__file__", None) or "built-in"
        return getattr(module, "__spec__", None) or ModuleSpec(name, None, origin=origin)
    for finder in sys.meta_path:
        if isinstance(finder, _Helpers) or not hasattr(finder, "find_spec"):
            continue
        if spec := finder.find_spec(name, None):
            return spec
    return None


def _location(spec: ModuleSpec) -> str:
    if spec.origin in ("built-in", "frozen"):
        return "built-in"
    paths = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return ", ".join(str(Path(path).resolve()) for path in paths)


def _imported_names(file: str) -> list[str]:
    """The top-level modules in its import statements, with those inside functions."""
    names = []
    for node in ast.walk(ast.parse(Path(file).read_bytes(), file)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
            names.append(node.module)
    return [name.partition(".")[0] for name in names]


def _importing_file() -> str | None:
    """The file whose code began the import that is under way."""
    frame = inspect.currentframe()
    while frame is not None:
        package = str(frame.f_globals.get("__name__"))
        if package != __name__ and package.partition(".")[0] != "importlib":
            return frame.f_code.co_filename
        frame = frame.f_back
    return None
