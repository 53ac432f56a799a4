"""The factors that are worked out from other columns, as a saved model lists them."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import storage
from .derived_columns import DerivedColumn, Expression, Function, TableLookup
from .factors import PRIOR, Origin


def ages_on(born: pd.Series, day: datetime.date) -> pd.Series:
    """Count the completed years on `day`; NaN for an unknown birth date or one after `day`.

    Someone born on 29 February gains a year on 1 March.
    """
    dates = pd.to_datetime(born).dt
    stamps = (dates.year * 10000 + dates.month * 100 + dates.day).astype(float)
    ages = (day.year * 10000 + day.month * 100 + day.day - stamps) // 10000
    return ages.where(ages >= 0)


@dataclass(frozen=True)
class Age:
    """The factor `name`, from the birth dates in `column`. A quote may give either of the two."""

    name: str
    column: str
    # The day on which the age is taken, if one is fixed.
    at: str | None = None

    def apply(self, born: Any) -> np.ndarray:
        return ages_on(pd.Series(born), datetime.date.fromisoformat(str(self.at))).to_numpy()


@dataclass(frozen=True)
class History:
    """The factors from a member's past. They need files, so a server takes them as inputs."""

    outputs: Mapping[str, Origin]
    # What building them again from files takes, as JSON. The scoring core does not read it.
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        origins = {name: Origin(origin) for name, origin in self.outputs.items()}
        object.__setattr__(self, "outputs", origins)


Derivation = Age | History | DerivedColumn
_KINDS: dict[str, type[Derivation]] = {
    "age": Age,
    "history": History,
    "expression": Expression,
    "lookup": TableLookup,
    "function": Function,
}


def derivation_as_json(derivation: Derivation) -> dict[str, Any]:
    [kind] = [name for name, own in _KINDS.items() if isinstance(derivation, own)]
    return {"kind": kind} | dataclasses.asdict(derivation)


def saved_derivations(
    saved: Mapping[str, Any], folder: Path, factors: Sequence[str]
) -> tuple[Derivation, ...]:
    """Read the list in `saved`, the content of model.json, or else work it out from the folder."""
    if "derivations" not in saved:
        ages = [Age(name, **own) for name, own in saved["births"].items()]
        return (*ages, *_unlisted_history(folder, factors))
    found = []
    for entry in saved["derivations"]:
        fields = dict(entry)
        found.append(_KINDS[fields.pop("kind")](**fields))
    return tuple(found)


def _unlisted_history(folder: Path, factors: Sequence[str]) -> list[History]:
    """Find the history of a model that has no list: the factors that its experiment lacks."""
    if not (folder / "experiment.yaml").is_file():
        return []
    import yaml

    experiment = yaml.safe_load((folder / "experiment.yaml").read_bytes())
    data = experiment["data"]
    if not data.get("history"):
        return []
    declared = {*map(str, data["factors"]), *map(str, data.get("controls") or ())}
    outputs = {name: _unlisted_origin(name) for name in factors if name not in declared}
    record = folder / "basis.json"
    settings = {
        "base_period": storage.read_json(record)["base_period"] if record.is_file() else None,
        "history": data["history"],
        "index": data.get("index"),
        "target": (experiment.get("premium") or {}).get("target_period"),
    }
    return [History(outputs, settings)]


def _unlisted_origin(name: str) -> Origin:
    """Tell the origin of a factor from history by its name, which is all that such a model has."""
    if name == f"{PRIOR}total_exposure":
        return Origin.TENURE
    if name.startswith((f"{PRIOR}mean_", f"{PRIOR}code_")):
        return Origin.WHOLE_PAST
    return Origin.RECENT_PAST
