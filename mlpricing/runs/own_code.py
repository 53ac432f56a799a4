"""Digests of the user's own code that a setting names or holds.

A module counts whole, with the user's modules that it imports and the tables that it names.
A script or a notebook also holds the experiment itself, so there only what is used counts.
"""

import ast
import functools
import hashlib
import inspect
import os
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.progress import warn

_REFERENCE = re.compile(r"([\w.]+):([\w.]+)")
_TABLES = (".csv", ".tsv", ".parquet", ".xlsx", ".json", ".yaml", ".yml", ".npy", ".npz", ".gz")
# The name under which objects count: estimators given from Python, and a notebook's functions.
_OBJECTS = "objects"
# For each module that Python has imported: its spec, and its digest when a run first saw it.
_FIRST_SEEN: dict[str, tuple[ModuleSpec, str]] = {}


class OwnCode:
    """Collects the code behind some values. `digests` has one for each module."""

    def __init__(self, *values: Any) -> None:
        self.digests: dict[str, str] = {}
        self.files: list[Path] = []
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, Any] = {}
        self._facts: list[bytes] = []
        for value in values:
            self._add(value)
        if self._facts:
            self.digests[_OBJECTS] = _digest(*self._facts)

    def _add(self, value: Any) -> None:
        """Look through a setting. Its plain values are in the experiment's own digest."""
        if isinstance(value, str):
            self._add_reference(value)
            # The name of an estimator that was given as an object holds that object.
            for held in getattr(value, "__dict__", {}).values():
                if not isinstance(held, Path):
                    self._describe(held)
        elif isinstance(value, Mapping | list | tuple):
            for each in value.values() if isinstance(value, Mapping) else value:
                self._add(each)
        elif callable(value) or hasattr(value, "get_params"):
            self._describe(value)

    def _add_reference(self, text: str) -> None:
        found = _REFERENCE.fullmatch(text)
        if not found or found[1] not in sys.modules:
            return
        if _is_interactive(found[1]):
            self._describe(getattr(sys.modules[found[1]], found[2].partition(".")[0], None))
        else:
            self._add_module(found[1], is_named=True)

    def _add_module(self, name: str, is_named: bool = False) -> None:
        """Note a module of the user's. An installed one counts only as a plug-in that is named."""
        spec = None if name in self.digests else _spec_of(name)
        if spec is None or not str(spec.origin).endswith(".py"):
            return
        path = Path(str(spec.origin))
        if _is_installed(path) and not (is_named and b"mlpricing" in path.read_bytes()):
            return
        try:
            tree = ast.parse(path.read_bytes())
        except (OSError, SyntaxError, ValueError):
            self.digests[name] = "unreadable"
            return
        tables = sorted(set(_tables_in(tree, path.parent)))
        # Unparsed, the source has neither its comments nor its layout.
        digest = _digest(ast.unparse(tree).encode(), *(file_digest(t).encode() for t in tables))
        self.digests[name] = _as_imported(name, path, digest)
        self.files += [path, *tables]
        for imported in _imports_in(tree, spec.parent or ""):
            self._add_module(imported)

    def _describe(self, value: Any) -> None:
        """Note all that decides what an object does."""
        if isinstance(value, str | bytes | int | float | complex | np.generic | Path | None):
            self._facts.append(repr(value).encode())
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            for part in self._parts(value):
                self._describe(part)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.ModuleType):
            self._add_module(value.__name__)
            return [value.__name__]
        if isinstance(value, Mapping):
            return [each for pair in value.items() for each in pair]
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, pd.DataFrame | pd.Series):
            return [frame_digest(value)]
        if isinstance(value, np.ndarray):
            return value.ravel().tolist() if value.dtype == object else [value.tobytes()]
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, type | types.FunctionType):
            return self._definition(value)
        if hasattr(value, "get_params"):
            return [type(value), value.get_params(deep=False)]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        is_own = _is_interactive(type(value).__module__) or type(value).__module__ in self.digests
        state = getattr(value, "__dict__", None) if is_own else None
        return [type(value), state or re.sub(r" at 0x\w+", "", repr(value))]

    def _definition(self, value: Any) -> list[Any]:
        module = value.__module__ or ""
        parts = [value.__qualname__]
        is_interactive = _is_interactive(module)
        if not is_interactive:
            self._add_module(module, is_named=True)
        if isinstance(value, type):
            if is_interactive:
                own = {name: of for name, of in vars(value).items() if _is_written(name, of)}
                parts += [value.__bases__, own]
            return parts
        if is_interactive or "<" in value.__qualname__:
            # Its name does not tell one lambda or closure from another.
            parts += [value.__code__, value.__defaults__, inspect.getclosurevars(value).nonlocals]
        if is_interactive:
            names = [name for name in _names_in(value.__code__) if name in value.__globals__]
            parts.append({name: value.__globals__[name] for name in names})
        return [*parts, getattr(value, "__wrapped__", None)]


def file_digest(path: Path) -> str:
    stat = path.stat()
    return _file_digest(path, (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino))


@functools.lru_cache(maxsize=1024)
def _file_digest(path: Path, state: tuple[int, ...]) -> str:
    """Read the file once in each `state`, however many variants name it."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def frame_digest(frame: pd.DataFrame | pd.Series) -> str:
    try:
        rows = pd.util.hash_pandas_object(frame)
    except TypeError:
        # A cell that holds a list has no hash.
        rows = pd.util.hash_pandas_object(frame.astype(str))
    return _digest(repr(list(pd.DataFrame(frame))).encode(), rows.to_numpy().tobytes())


def _as_imported(name: str, path: Path, digest: str) -> str:
    """Give the digest of the file, unless Python may still be running an earlier one."""
    spec = getattr(sys.modules.get(name), "__spec__", None)
    if spec is None:
        return digest
    if name not in _FIRST_SEEN or _FIRST_SEEN[name][0] is not spec:
        _FIRST_SEEN[name] = spec, digest
    first = _FIRST_SEEN[name][1]
    if first == digest:
        return digest
    warn(
        f"{path.name}, or a table that it names, has changed since Python imported it. Reload the "
        "module or restart Python, or fits may run the earlier code."
    )
    return _digest(first.encode(), digest.encode())


def _spec_of(name: str) -> ModuleSpec | None:
    """Find a module's file, and import nothing."""
    parent = name.rpartition(".")[0]
    if name.partition(".")[0] in ("mlpricing", "__main__", "", *sys.stdlib_module_names):
        return None
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    if not parent:
        return find_spec(name)
    package = _spec_of(parent)
    if package is None or not package.submodule_search_locations:
        return None
    return PathFinder.find_spec(name, list(package.submodule_search_locations))


def _is_installed(path: Path) -> bool:
    in_packages = bool({"site-packages", "dist-packages"} & set(path.parts))
    return in_packages or path.is_relative_to(sysconfig.get_path("stdlib"))


def _is_interactive(module: str) -> bool:
    return module in ("__main__", "__mp_main__")


def _is_written(name: str, value: Any) -> bool:
    """Tell what a class's author wrote from what Python and scikit-learn add to it."""
    return isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_", "set_"))


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _imports_in(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= package.count(".") + bool(package):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield module
            yield from (f"{module}.{alias.name}" for alias in node.names)


def _tables_in(tree: ast.AST, folder: Path) -> Iterator[Path]:
    """Find the data files that the source names, beside it or in the current folder."""
    for node in ast.walk(tree):
        text = node.value if isinstance(node, ast.Constant) else None
        if isinstance(text, str) and text.lower().endswith(_TABLES) and "\n" not in text:
            places = (folder / text, Path(text).absolute())
            yield from (place for place in places if os.path.isfile(place))  # noqa: PTH113


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
