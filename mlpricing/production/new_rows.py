"""Rows that take the place of an experiment's own, and the keys that no longer hold for them."""

import copy
import dataclasses
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlpricing.config.base import names_database
from mlpricing.config.data import DataSection
from mlpricing.config.loading import Overrides
from mlpricing.config.reading import ReadOptions
from mlpricing.config.where import ValueRange
from mlpricing.data.periods import in_time_order, periods_in_names
from mlpricing.data.reading.opening import list_files
from mlpricing.data.reading.table import column_names
from mlpricing.errors import InputError
from mlpricing.scoring.values.arrow_frames import as_pandas
from mlpricing.scoring.values.headers import bare_name

_NEW_CLAIMS = re.compile(r"data\.claims_file(?:\.(\d+))?\.path")
# What these say of one extract of claims is untrue of the next.
_OF_ONE_EXTRACT = ("as_of", "since", "until")


@dataclass(frozen=True)
class NewRows:
    """`source` is None for the experiment's own rows. The rest changes the way they are read."""

    source: Any = None
    overrides: Overrides = ()
    options: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        # A stream of Arrow can be read only once, and the gate reads for each model.
        object.__setattr__(self, "source", as_pandas(self.source))

    @property
    def keys(self) -> list[str]:
        """The dotted keys that are overridden."""
        return [str(each).partition("=")[0].strip() for each in self.overrides]

    def claims_undated(self, data: Mapping[str, Any]) -> Mapping[str, Any]:
        """The saved `data` section, without the days of a claims file that is being replaced."""
        data = copy.deepcopy(data)
        files = data.get("claims_file") or []
        files = files if isinstance(files, list) else [files]
        for found in filter(None, map(_NEW_CLAIMS.fullmatch, self.keys)):
            for file in files[int(found[1] or 0) :][:1]:
                for key in _OF_ONE_EXTRACT:
                    file.pop(key, None)
        return data

    def by_period(self, data: Mapping[str, Any]) -> "NewRows":
        """With each file under its period, where only its name or a `PERIOD=FILE` tells that."""
        if not isinstance(self.source, str | os.PathLike | list | tuple):
            return self
        given = self.source if isinstance(self.source, list | tuple) else [self.source]
        stated = [re.fullmatch(r"(\d[\w/-]*)=(.+)", str(each)) for each in given]
        if given and all(stated) and not any(Path(each).exists() for each in given):
            pairs = [(found[1], found[2]) for found in stated if found]
        elif period := self._period_in_name(data):
            pairs = [(period, given[0])]
        else:
            return self
        files = {period: [file for at, file in pairs if at == period] for period, _ in pairs}
        return dataclasses.replace(self, source=files)

    def later_periods_kept(self, data: DataSection) -> DataSection:
        """A `where` that chose the periods to fit on must not shut out those that came since."""
        overridden = any(key.startswith("data.where") for key in self.keys)
        if self.source is None or overridden or not (data.where and data.period):
            return data
        where = dict(data.where)
        for column, kept in data.where.items():
            if bare_name(column) != bare_name(data.period):
                continue
            if isinstance(kept, ValueRange):
                first = kept.lowest
            else:
                first = next(iter(in_time_order(str(at) for at in kept if at is not None)), None)
            del where[column]
            where |= {} if first is None else {column: ValueRange.model_validate({"from": first})}
        return data.model_copy(update={"where": where or None})

    def _period_in_name(self, data: Mapping[str, Any]) -> str | None:
        """For one file without the period's column, if the experiment had a file for each."""
        own = data["path"]
        period = data.get("period")
        by_name = isinstance(own, list) or (isinstance(own, str) and "*" in own)
        by_key = isinstance(own, Mapping) and not names_database(own)
        if not period or not (by_key or by_name):
            return None
        if isinstance(exposure := data.get("exposure"), Mapping) and exposure.get("cut"):
            return None
        file, *others = list_files(self.source, "--data")
        options = (data.get("format") or {}) | self.options.model_dump(exclude_none=True)
        headers = column_names(file, ReadOptions.model_validate(options))
        if others or bare_name(period) in map(bare_name, headers):
            return None
        names = [Path(each).name for each in _flat(own) if Path(each).name != file.name]
        if periods := periods_in_names([*names, file.name]):
            return periods[-1]
        raise InputError(f"{file} has no column {period!r}. Give its period, as in 2024={file}")


def _flat(paths: Any) -> list[str]:
    if isinstance(paths, str):
        return [paths]
    return [
        path
        for each in (paths.values() if isinstance(paths, Mapping) else paths)
        for path in _flat(each)
    ]
