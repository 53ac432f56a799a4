"""The code that a saved model carries, as one archive from which Python can import."""

import hashlib
import io
import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path, PurePosixPath

from mlpricing import __version__
from mlpricing.tracking.serving.loader import BROUGHT
from mlpricing.tracking.serving.needs import Needs

_PACKAGE = Path(__file__).parents[2]
_CORE = (
    "errors.py",
    "scoring/**/*.py",
    "tracking/serving/answers.py",
    "tracking/serving/bodies.py",
)


def write_archive(path: Path, needs: Needs) -> str:
    """Write the archive, and return the name of the package in it that loads the model."""
    brought = (_sources("mlpricing", "**/*.py") if needs.whole else {}) | needs.files
    name, content = _packed(tuple(brought.items()))
    path.write_bytes(content)
    return name


@cache
def _packed(brought: tuple[tuple[str, bytes], ...]) -> tuple[str, bytes]:
    """The package is named after its content, so that one process can hold different ones."""
    root = Path(__file__).with_name("loader.py").read_text("utf-8")
    core = {"__init__.py": f'{root}\n\n__version__ = "{__version__}"\n'.encode()}
    core |= {"tracking/__init__.py": b"", "tracking/serving/__init__.py": b""}
    for pattern in _CORE:
        core |= _sources("", pattern)
    digest = hashlib.sha256(repr((core, brought)).encode()).hexdigest()
    name = f"mlpricing_{digest[:12]}"
    files = {f"{name}/{file}": content for file, content in core.items()}
    return name, _zipped(files | {f"{BROUGHT}/{file}": content for file, content in brought})


@cache
def _sources(prefix: str, pattern: str) -> dict[str, bytes]:
    return {
        Path(prefix, path.relative_to(_PACKAGE)).as_posix(): path.read_bytes()
        for path in sorted(_PACKAGE.glob(pattern))
    }


def _zipped(files: Mapping[str, bytes]) -> bytes:
    """The same bytes for the same files, whenever they are packed."""
    # Python finds a package without __init__.py only if the archive lists its folder.
    folders = {f"{parent}/": b"" for name in files for parent in PurePosixPath(name).parents[:-1]}
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in sorted((folders | dict(files)).items()):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
