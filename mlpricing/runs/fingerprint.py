"""All that a result rests on: its keys, its rows, its files and the user's own code."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from mlpricing import __version__
from mlpricing.config.document import dotted
from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import resolved
from mlpricing.data.reading.opening import list_files
from mlpricing.errors import InputError
from mlpricing.models.registry import ENTRY_POINTS
from mlpricing.progress import warn
from mlpricing.runs.own_code import OwnCode, file_digest, frame_digest
from mlpricing.scoring.built_in import BUILT_IN
from mlpricing.tasks import task_of

# Keys that change no figure.
COSMETIC = ("tags", "report")
# Keys that change no trial's value and no fit. The rows' fingerprint stands for their path.
NOT_SCORED = (
    *COSMETIC,
    *("name", "tuning", "models", "refit", "premium", "backtest", "incumbent"),
    *("data.path", "data.segments", "cv.repeats"),
)
# In the digests by label, the entry of a model that the experiment does not list, as `flat`.
UNLISTED = ""
# The keys of a model that the digests of stored studies have, even at their defaults.
_DIGESTED = ("estimator", "label", "params", "tune", "search")
# The keys whose value may be a pattern or a folder. Under any other, only a file counts.
_SOURCES = ("path", "lookup")
# The sources that are copied as they are read, unless they are Parquet.
_READ_ONCE = ("data.path", "data.claims_file", "data.join")

# For each source: the name, size, time of change and number of each of its files.
Stamps = dict[str, list[tuple[str, int, int, int]]]


class ChangedFile(InputError):
    """A file that was replaced while a run could still read it."""


@dataclass(frozen=True)
class Fingerprint:
    """Resuming, stored studies and a grid all ask this whether earlier work still holds."""

    settings: Experiment
    # A digest of the rows as the models see them.
    rows: str
    # By label, a digest of the keys and rows that decide the model's trials and fits.
    bases: Mapping[str, str]
    # By label, a digest of the user's code behind them. It is empty where there is none.
    code: Mapping[str, str]
    # All the user's code, with that of functions that only score or derive.
    own_code: OwnCode
    # The fingerprints of the experiments that it names.
    linked: Sequence["Fingerprint"]

    @classmethod
    def of(
        cls,
        settings: Experiment,
        rows: str,
        linked: Sequence["Fingerprint"] = (),
        carried: Mapping[str, str] | None = None,
    ) -> "Fingerprint":
        """Take the fingerprint. `carried` has a digest of each further column, by its name."""
        corrections = [each for each in linked if task_of(each.settings).corrects_rows]
        behind: list[Any] = [rows]
        for each in corrections:
            document = resolved(each.settings) | {"models": _written_models(each.settings)}
            behind += [{k: v for k, v in document.items() if k not in COSMETIC}, each.rows]
        keys = given_keys(settings)
        shared = {key: value for key, value in keys.items() if not is_under(key, NOT_SCORED)}
        common = [behind, shared, keys.get("premium.base_period")]
        bases = {}
        models: list[dict[str, Any]] = [{}, *_written_models(settings)]
        for model in models:
            named = [*shared.values(), *model.get("params", {}).values()]
            columns = [own for name, own in (carried or {}).items() if name in named]
            if "input" in model:
                columns.append(_factor_order(settings))
            bases[model.get("label", UNLISTED)] = digest([*common, model or None, *columns])

        functions = [value for key, value in _leaves(settings) if key.endswith(".function")]
        functions += [_code_of(spec) for each in corrections for spec in each.settings.models]
        specs = {spec.label: _code_of(spec) for spec in settings.models}
        code = {}
        for label, own in {UNLISTED: [], **specs}.items():
            found = OwnCode(functions, own).digests
            found |= {key: file_digest(path) for key, path in _files_among(own)}
            code[label] = digest(found) if found else ""
        return cls(
            settings=settings,
            rows=rows,
            bases=bases,
            code=code,
            own_code=OwnCode(functions, list(specs.values())),
            linked=linked,
        )

    @cached_property
    def models(self) -> dict[str, str]:
        """By label, one digest of all that decides the model's trials and fits."""
        found = {label: self.bases[label] + self.code[label] for label in self.bases}
        # An outside regressor's columns follow it. The digests of earlier studies lack it.
        order = _factor_order(self.settings)
        for spec in self.settings.models:
            if spec.estimator not in BUILT_IN:
                found[spec.label] += order
        return found

    @property
    def tags(self) -> dict[str, str]:
        """What MLflow notes of the user's code."""
        digests = self.own_code.digests
        if not digests:
            return {}
        modules = {f"code.{module}": own for module, own in digests.items()}
        return {"code_fingerprint": digest(digests)} | modules

    @cached_property
    def whole(self) -> str:
        """A digest of every key, file and model. It reads each file through."""
        contents = [(key, _content(value)) for key, value in _sources(self.settings)]
        linked = [each.whole for each in self.linked]
        return digest([__version__, given_keys(self.settings), self.models, contents, linked])


def given_keys(settings: Experiment) -> dict[str, Any]:
    """Give the keys without defaults, so that one which a later release adds is no change."""
    keys = json.loads(json.dumps(dotted(resolved(settings, defaults=False))))
    # Stored studies of every task have this key in their digest.
    keys |= {"matrix.by": None, **task_of(settings).implied}
    return {key: _wherever(value) for key, value in keys.items()}


def is_under(key: str, sections: Sequence[str]) -> bool:
    return any(f"{key}.".startswith(f"{section}.") for section in sections)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def watch_files(settings: Experiment, stamps: Stamps) -> None:
    """Note the state of each file that the command has not met before. Do so before reading."""
    for _, source in _sources(settings):
        if isinstance(source, str):
            stamps.setdefault(source, _stamps(source))


def require_same_files(settings: Experiment, stamps: Stamps, copies_serve: bool = False) -> None:
    """Refuse a result that may mix a file with its replacement.

    With `copies_serve`, a file that was copied whole when it was read gets only a warning.
    """
    for key, source in _sources(settings):
        if not isinstance(source, str) or stamps[source] == _stamps(source):
            continue
        names = [name for name, *_ in stamps[source]]
        if copies_serve and is_under(key, _READ_ONCE) and not any(map(_may_be_parquet, names)):
            warn(f"{key}: {source} changed during the run. The results are of the earlier file.")
        else:
            raise ChangedFile(
                f"{key}: {source} changed while the run was reading it, so the result could mix "
                "the old rows with the new. Run again, on a copy if the file is often replaced."
            )


def warn_of_edited_code(before: Fingerprint, stamps: Stamps) -> None:
    """Warn of the user's modules that were edited since `watch_code`."""
    for path in before.own_code.files:
        if stamps[str(path)] != _stamps(str(path)):
            warn(
                f"{path.name} changed during the run. The models were fitted by the earlier code, "
                "and may not load with the new. Run again with --resume."
            )


def watch_code(fingerprint: Fingerprint, stamps: Stamps) -> None:
    for path in fingerprint.own_code.files:
        stamps.setdefault(str(path), _stamps(str(path)))


def _factor_order(settings: Experiment) -> str:
    return digest([key for key in given_keys(settings) if is_under(key, ["data.factors"])])


def _written_models(settings: Experiment) -> list[dict[str, Any]]:
    """Give each model's keys. One that a later release adds counts only once it is set."""
    chosen = resolved(settings, defaults=False).get("models")
    whole = resolved(settings)["models"]
    return [
        {key: value for key, value in model.items() if key in _DIGESTED or key in own}
        for model, own in zip(whole, chosen or [{}] * len(whole), strict=True)
    ]


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Walk the settings, so that a key which is added later is covered without a line here."""
    if isinstance(value, BaseModel | Mapping):
        for name, each in dict(value).items():
            yield from _leaves(each, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _leaves(each, key)
    else:
        yield key, value


def _sources(settings: Experiment) -> Iterator[tuple[str, Any]]:
    """List each key that names files, a DataFrame or a database, with its value."""
    for key, value in _leaves(settings):
        if is_under(key, ("tuning", "tags")):
            continue
        if key.endswith(".database"):
            yield key, None
        elif hasattr(value, "iloc") or _names_files(key, value):
            yield key, value


def _names_files(key: str, value: Any) -> bool:
    if not (isinstance(value, str) and Path(value).is_absolute()):
        return False
    return bool(set(key.split(".")) & set(_SOURCES)) or _is_file(value)


def _code_of(spec: Any) -> list[Any]:
    """List what a model's code is found from: its name, any entry point, and its parameters."""
    targets = [point.value for point in entry_points(group=ENTRY_POINTS, name=spec.estimator)]
    return [spec.estimator, targets, spec.params]


def _files_among(values: Any) -> Iterator[tuple[str, Path]]:
    """Find the files that a model's parameters name."""
    for key, value in _leaves(values):
        if key and isinstance(value, str | Path) and Path(value).suffix and _is_file(value):
            yield key, Path(value)


def _is_file(path: str | Path) -> bool:
    # Unlike Path's, this takes any text, however long.
    return os.path.isfile(path)  # noqa: PTH113


def _files(source: str) -> list[Path]:
    try:
        return list_files(source, "path")
    except InputError:
        # Reading it says why, in its place.
        return []


def _stamps(source: str) -> list[tuple[str, int, int, int]]:
    found = [(path, path.stat()) for path in _files(source)]
    return [(str(path), stat.st_size, stat.st_mtime_ns, stat.st_ino) for path, stat in found]


def _may_be_parquet(name: str) -> bool:
    if not _is_file(name):
        return name.endswith(".parquet")
    with Path(name).open("rb") as file:
        return file.read(4) == b"PAR1"


def _content(source: Any) -> Any:
    if source is None:
        # Nothing tells that a database holds what it held.
        return os.urandom(8).hex()
    if isinstance(source, str):
        return [file_digest(path) for path in _files(source)]
    return frame_digest(source)


def _wherever(value: Any) -> Any:
    """Name a file without its folder, so that a project may move. Digests tell its content."""
    if isinstance(value, list):
        return list(map(_wherever, value))
    is_file = isinstance(value, str) and Path(value).is_absolute() and Path(value).suffix
    return Path(value).name if is_file else value
