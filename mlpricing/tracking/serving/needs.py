"""What a saved model needs on another machine: packages to name, and source files to bring."""

import ast
import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mlpricing.models.outside.saving import packages_by_module
from mlpricing.models.registry import ENTRY_POINTS
from mlpricing.models.saved import function_modules, saved_estimators
from mlpricing.progress import warn
from mlpricing.scoring import storage
from mlpricing.scoring.built_in import BUILT_IN, form_of

# The whole MLflow brings scikit-learn, Arrow and Matplotlib, which its server does not use.
_CORE = ("mlflow-skinny", "numpy", "pandas", "scipy")
# What `models` imports before any fit.
_WHOLE = (
    "duckdb",
    "pyarrow",
    "pydantic",
    "python-calamine",
    "python-dateutil",
    "pyyaml",
    "scikit-learn",
)
_FORECASTS = ("safetensors", "statsmodels")


@dataclass
class Needs:
    """`files` maps a name on the import path to its content."""

    # Whether the scoring core cannot price it alone, so that all of mlpricing must come along.
    whole: bool = False
    requirements: dict[str, str] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)

    def name(self, packages: Iterable[str]) -> None:
        for package in packages:
            self.requirements[re.sub(r"[-_.]+", "-", package).lower()] = _requirement(package)


def needs_of(folder: Path) -> Needs:
    """The needs of the model saved in `folder`, by this process."""
    needs = Needs()
    needs.name(_CORE)
    if storage.saved_task(folder) == "pricing":
        parts = saved_estimators(folder)
        names = [part["estimator"] for part in parts]
    else:
        parts = [storage.read_json(folder / storage.MANIFEST)["model"]]
        names = [parts[0]["estimator"], *(parts[0]["params"].get("members") or ())]
        needs.name(_FORECASTS)
    for name, entry in BUILT_IN.items():
        if name in names:
            needs.name(entry.needs)
    for part in parts:
        if form_of(part["estimator"]) is None:
            needs.whole = True
            needs.name(_WHOLE)
            _add_estimator(needs, part)
    for module in function_modules(folder):
        _add_module(needs, module)
    return needs


def _add_estimator(needs: Needs, saved: Mapping[str, Any]) -> None:
    name = saved["estimator"]
    if name == "outside":
        named = [line.partition("==")[0] for line in saved["state"]["requires"]]
        needs.name(own for own in named if own != "mlpricing" and _is_published(own))
        for kind in saved["state"]["trusted"]:
            _add_module(needs, kind)
    elif ":" in name:
        _add_module(needs, name.partition(":")[0], is_plugin=True)
    for point in metadata.entry_points(group=ENTRY_POINTS, name=name):
        _add_module(needs, point.module, is_plugin=True)
        # The saved name is found again through an entry point, so the model brings one.
        package = "mlpricing_plugin_" + re.sub(r"\W", "_", name)
        needs.files[f"{package}-0.dist-info/METADATA"] = f"Name: {package}\nVersion: 0\n".encode()
        points = f"[{ENTRY_POINTS}]\n{name} = {point.value}\n"
        needs.files[f"{package}-0.dist-info/entry_points.txt"] = points.encode()


def _add_module(needs: Needs, module: str, is_plugin: bool = False) -> None:
    """Name the module's package if an index has it; or bring its source, and what that imports.

    A plug-in is brought in any case: installing it would ask an index for mlpricing.
    """
    top = module.partition(".")[0]
    if top == "__main__":
        warn("A class of the script or notebook cannot be served elsewhere. Move it to a module.")
    if top in ("mlpricing", "__main__", *sys.stdlib_module_names):
        return
    owners = packages_by_module().get(top, [])
    published = [package for package in owners if _is_published(package)]
    if published and (not is_plugin or any(map(_is_compiled, published))):
        needs.name(published)
        return
    new = {name: path.read_bytes() for name, path in _sources(top) if name not in needs.files}
    needs.files.update(new)
    for source in new.values():
        for imported in _imports(source):
            _add_module(needs, imported)


def _sources(top: str) -> Iterator[tuple[str, Path]]:
    """Only Python files, since a user's folder may hold members' rows as well."""
    try:
        spec = find_spec(top)
    except (ImportError, ValueError):
        return
    for place in map(Path, (spec and spec.submodule_search_locations) or ()):
        for path in sorted(place.rglob("*.py")):
            yield f"{top}/{path.relative_to(place).as_posix()}", path
    if spec and not spec.submodule_search_locations and str(spec.origin).endswith(".py"):
        yield f"{top}.py", Path(str(spec.origin))


def _imports(source: bytes) -> Iterator[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return  # Nothing can import this file, so it needs nothing.
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name != "__main__")
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module


def _origin(package: str) -> dict[str, Any]:
    return json.loads(metadata.distribution(package).read_text("direct_url.json") or "{}")


def _is_published(package: str) -> bool:
    """Whether another machine can install it. Conda's packages name the folder of their build."""
    installer = metadata.distribution(package).read_text("INSTALLER") or ""
    is_local = _origin(package).get("url", "").startswith("file:") and "conda" not in installer
    return not is_local or _is_compiled(package)


def _is_compiled(package: str) -> bool:
    return any(file.suffix in (".so", ".pyd") for file in metadata.files(package) or ())


@cache
def _requirement(package: str) -> str:
    """The package as it was installed, but never from a local path, and without a password."""
    # mlflow-skinny is a part of mlflow, with the same version.
    version = metadata.version(package.removesuffix("-skinny")).partition("+")[0]
    origin = {} if package in _CORE else _origin(package)
    if origin.get("url", "file:").startswith("file:"):
        return f"{package}=={version}"
    url = re.sub(r"^(https?://)[^/]*@", r"\1", origin["url"])
    if source := origin.get("vcs_info"):
        url = f"{source['vcs']}+{url}@{source['commit_id']}"
    return f"{package} @ {url}"
