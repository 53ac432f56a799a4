"""The columns that a quote adds to members, in a DataFrame or batch by batch."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.reading.batches import guarded_texts, read_batches
from mlpricing.data.reading.opening import Readable
from mlpricing.data.reading.table import read_frame
from mlpricing.errors import InputError
from mlpricing.progress import say
from mlpricing.scoring.factors import PRIOR
from mlpricing.scoring.headers import folded_name
from mlpricing.scoring.inputs import Inputs, by_cell
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.wanted import MissingColumn

if TYPE_CHECKING:
    from mlpricing.data.training.quoted_history import QuotedHistory


@dataclass(frozen=True)
class Quoting:
    """One quote. `inputs` has only the columns that `history` does not give."""

    inputs: Inputs
    history: "QuotedHistory | None"
    options: ReadOptions
    prefix: str
    explain: bool

    def frame(self, members: pd.DataFrame) -> pd.DataFrame:
        with self._whole_source():
            values, past = self.inputs.read(members, self.options), {}
            if self.history:
                past = self._past(
                    read_frame(members, self.history.columns, self.options, key="--format")
                )
            prices = self._prices(values | past, 0)
            self._require_new_names([*past, *prices], map(str, members.columns))
        # From one array, which is quicker than from several and shows in a single quote.
        added = [pd.DataFrame(np.array([*prices.values()]).T, members.index, [*prices], copy=False)]
        added[:0] = [pd.DataFrame(past, members.index)] if past else []
        named = [own.add_prefix(self.prefix) for own in added] if self.prefix else added
        return pd.concat([members, *named], axis=1)

    def batches(
        self, members: Readable, rows: int, for_csv: bool
    ) -> Generator[pa.Table, None, None]:
        inputs, done = self.inputs, 0
        for name, day in inputs.days.items():
            say(f"{name} is taken from {inputs.columns[name].name} on {day}")
        aliases = {name: f"input_{position}" for position, name in enumerate(inputs.columns)}
        columns = {aliases[name]: own for name, own in inputs.columns.items()}
        columns |= self.history.columns if self.history else {}
        with self._whole_source():
            for table, read in read_batches(members, columns, self.options, rows, for_csv=for_csv):
                past = self._past(read)
                values = {name: read[alias].array for name, alias in aliases.items()}
                added = past | self._prices(values | past, done)
                self._require_new_names(added, table.column_names)
                names = [*table.column_names, *(self.prefix + name for name in added)]
                arrays = [_arrow(own, for_csv) for own in added.values()]
                done += len(table)
                yield pa.table([*table.columns, *arrays], names)

    @contextmanager
    def _whole_source(self) -> Iterator[None]:
        """Say once, at the end, what all the rows have shown."""
        try:
            yield
        except MissingColumn as error:
            if self.history or not error.name.startswith(PRIOR):
                raise
            raise InputError(
                f"{error} Give the {PRIOR} columns, or take those of data.history from an "
                "experiment's files with --history EXPERIMENT."
            ) from None
        if self.history:
            self.history.report()
        self.inputs.warn_of_surprises()

    def _past(self, read: pd.DataFrame) -> dict[str, Any]:
        """The factors from history, each of one type in every batch."""
        if not self.history:
            return {}
        found = self.history.factors({alias: read[alias].array for alias in self.history.columns})
        return {
            name: pd.Series(own).to_numpy(float, na_value=np.nan)
            if self.inputs.model.inputs[name]
            else pd.array(own, "str")
            for name, own in found.items()
        }

    def _prices(self, values: Mapping[str, Any], rows_before: int) -> dict[str, Any]:
        model, encoded = self.inputs.model, self.inputs.encode(values, rows_before)
        columns = by_cell(model.price, *encoded)
        if self.explain:
            from mlpricing.scoring import trace

            columns |= by_cell(partial(trace.explain, model), *encoded)
        return columns

    def _require_new_names(self, added: Iterable[str], headers: Iterable[str]) -> None:
        ours = {folded_name(self.prefix + name) for name in added}
        if taken := [header for header in headers if folded_name(header) in ours]:
            raise InputError(
                f"the members already have {', '.join(map(repr, taken))}, which a quote adds. "
                f"Name the added columns apart, as with --prefix new_{self.prefix}"
            )


@contextmanager
def history_from(experiment: Any, model: PricingModel) -> Iterator["QuotedHistory | None"]:
    """The past of members in the files of `experiment`, if one is given."""
    if experiment is None:
        yield None
        return
    from mlpricing.config.loading import load_experiment
    from mlpricing.config.pricing import PricingExperiment
    from mlpricing.data.training.quoted_history import QuotedHistory

    settings = load_experiment(experiment)
    if not isinstance(settings, PricingExperiment):
        raise InputError("--history: name a pricing experiment")
    if settings.data.index is not None and model.base_period is None:
        raise InputError(
            "--history: the experiment has data.index, and the model does not say in which "
            "period's money it wants earlier costs. Use the whole folder of the model."
        )
    with connect() as connection:
        yield QuotedHistory(connection, settings.data, model.inputs, model.base_period)


def _arrow(values: Any, for_csv: bool) -> pa.Array:
    """NaN becomes an empty value."""
    array = pa.array(values, from_pandas=True)
    return guarded_texts(array) if for_csv else array
