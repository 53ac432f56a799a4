"""Price rows with a saved model, in a DataFrame or batch by batch."""

import datetime
import os
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.database import connect
from mlpricing.data.reading.batches import guarded_texts, read_batches
from mlpricing.data.reading.opening import Readable
from mlpricing.data.reading.table import column_names, read_frame
from mlpricing.errors import InputError
from mlpricing.models.saved import load_for_prices, load_saved
from mlpricing.progress import say
from mlpricing.report.table_files import table_writer
from mlpricing.scoring.derivations import History
from mlpricing.scoring.factors import MISSING, natural_order
from mlpricing.scoring.inputs import RENEWAL, FurtherFigures, Inputs, cost_figures, parse_day
from mlpricing.scoring.model import LOADED_PREMIUMS, PricingModel
from mlpricing.scoring.values.arrow_frames import as_pandas
from mlpricing.scoring.values.frames import headers_of
from mlpricing.scoring.values.headers import Column, folded_name
from mlpricing.scoring.values.levels import levels_of
from mlpricing.scoring.values.wanted import MissingColumn
from mlpricing.tracking.fetching import model_folder

if TYPE_CHECKING:
    from mlpricing.data.training.history import QuotedHistory
    from mlpricing.models.forecasters.saved import SavedForecaster

ModelName = str | os.PathLike[str]

BATCH_ROWS = 250_000
_TABLES = (".csv", ".gz", ".parquet", ".xlsx", ".txt")


def load_model(
    model: ModelName, *, tracking_uri: str | None = None
) -> "PricingModel | SavedForecaster":
    """Load a saved model, to price or forecast with it many times.

    Every file is compared with its digest, and a pricing model must give again the check prices
    that were saved with it. No code in the model's folder is run.

    Parameters
    ----------
    model : str or path
        A run's ``models/LABEL`` folder, or an MLflow URI: ``models:/NAME@production``,
        ``models:/NAME/VERSION``, ``models:/m-ID`` or ``runs:/RUN_ID/model``.
    tracking_uri : str, optional
        The MLflow store in which a URI is looked up. By default, the one that `run` uses.

    Returns
    -------
    model
        A pricing model has ``predict(members)``, which gives a DataFrame of prices per unit of
        exposure; ``inputs``, the columns that it needs; and ``outputs``, those that it gives.
        A forecaster has ``forecast(horizon)``, which gives its rows of ``forecast.csv``.

    Raises
    ------
    InputError
        If there is no such model, or it is damaged, or it needs a later release.

    See Also
    --------
    quote : Prices a file or a DataFrame, and keeps its columns.

    Examples
    --------
    >>> import mlpricing
    >>> import pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "plus"] * 50, "cost": [100, 300] * 50})
    >>> data = {"path": members, "cost": "cost", "factors": {"plan": "categorical"}}
    >>> glm = {"estimator": "glm", "tune": False, "params": {"alpha": 0}}
    >>> result = mlpricing.run({"name": "plans", "data": data, "models": [glm]}, "out", workers=1)
    >>> model = mlpricing.load_model("out/models/glm")
    >>> list(model.inputs)
    ['plan']
    >>> model.predict(members.head(2))["pure_premium"].round().tolist()
    [100.0, 300.0]
    """
    with model_folder(model, tracking_uri) as folder:
        return load_saved(folder)


def quote(
    model: ModelName | PricingModel,
    members: Readable,
    out: str | os.PathLike[str] | None = None,
    *,
    prefix: str = "",
    on: datetime.date | str | None = None,
    explain: bool = False,
    quantiles: float | Sequence[float] | str | None = None,
    above: float | Sequence[float] | str | None = None,
    by: str | Sequence[str] | None = None,
    history: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    format: Mapping[str, Any] | ReadOptions | None = None,
    tracking_uri: str | None = None,
) -> pd.DataFrame | Path:
    """Price members with a saved model.

    Headers, levels, numbers and dates are read as they were in training, from a file and from a
    DataFrame alike. Prices are per unit of exposure.

    Parameters
    ----------
    model : str, path or loaded model
        Whatever `load_model` takes, or the pricing model that it gave.
    members : DataFrame, path, glob or list of paths
        The rows to price, with a column (or a level of the index) for each factor of the model.
    out : path, optional
        A ``.csv``, ``.csv.gz`` or ``.parquet`` file. The rows are streamed to it, so they need not
        fit in memory, and it appears whole or not at all.
    prefix : str, default=""
        Put before the name of each added column, for members who have such columns already.
    on : date or str, optional
        The day on which ages are taken from birth dates. By default, the factor's ``at``.
    explain : bool, default=False
        Whether to add the base rate and the multipliers whose product is the price.
    quantiles : float or list of float, optional
        Probabilities, each of which adds that quantile of the member's cost in a whole year.
    above : float or list of float, optional
        Amounts, each of which adds the chance that the member's year costs more.
    by : str or list of str, optional
        Columns, such as the employer. The result then has a line for each of their values, with
        its ``members``, and the ``total_`` and ``mean_`` of each premium.
    history : path or dict, optional
        An experiment whose files hold the members' past. The ``prior_`` factors are built from
        them by the model's own settings, for the period in `members`; or else for the model's
        target period, or the one after the last in the files.
    format : dict, optional
        Settles what the rows leave open, as in ``{"decimal": ",", "date_order": "dmy"}``.
    tracking_uri : str, optional
        The MLflow store in which a URI is looked up.

    Returns
    -------
    DataFrame or Path
        The members' columns and rows in order, then any factors from `history`, then
        ``frequency``, ``severity``, ``pure_premium`` and the model's further prices. With `out`,
        its path.

    Raises
    ------
    InputError
        If a column is missing or a value cannot be read. The message names the row.

    Warns
    -----
    PricingWarning
        Once for each factor with unseen levels, missing values or values outside the training
        range, with the count and the way that they were priced.

    Examples
    --------
    >>> import mlpricing
    >>> import pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "plus"] * 50, "cost": [100, 300] * 50})
    >>> data = {"path": members, "cost": "cost", "factors": {"plan": "categorical"}}
    >>> glm = {"estimator": "glm", "tune": False, "params": {"alpha": 0}}
    >>> result = mlpricing.run({"name": "plans", "data": data, "models": [glm]}, "out", workers=1)
    >>> applicants = pd.DataFrame({"id": [7, 8], "Plan": ["plus", "basic"]})
    >>> mlpricing.quote("out/models/glm", applicants)[["id", "Plan", "pure_premium"]].round()
       id   Plan  pure_premium
    0   7   plus         300.0
    1   8  basic         100.0
    """
    day = parse_day(on, "--on")
    options = read_options(format)
    members = as_pandas(members)
    write = None if out is None else table_writer(Path(out))
    if not isinstance(model, PricingModel):
        with model_folder(model, tracking_uri) as folder:
            model = load_for_prices(folder)
    inputs = Inputs.of(model, _headers(model, members, options), day)
    further = cost_figures(model, quantiles, above)
    if explain:
        from mlpricing.scoring import trace

        further.append(lambda codes, value, premium: trace.explain(model, codes, value))
    if by and further:
        raise InputError(
            "--by adds up premiums, and the columns of --explain, --quantiles and --above do not "
            "add up. Quote once with each."
        )
    with history_from(history, model) as past:
        quoting = Quoting(
            inputs.without(past.names if past else ()), past, options, prefix, further
        )
        for_csv = out is not None and not str(out).lower().endswith(".parquet")
        if by:
            lines = quoting.totals(members, [by] if isinstance(by, str) else by)
            if write is None:
                return lines
            write(iter([pa.table({name: _arrow(own, for_csv) for name, own in lines.items()})]))
            count = int(lines[f"{prefix}members"].sum())
        elif isinstance(members, pd.DataFrame) and write is None:
            return quoting.frame(members)
        else:
            with closing(quoting.batches(members, for_csv)) as rows:
                if write is None:
                    return pa.concat_tables(rows).to_pandas()
                count = write(rows)
    say(f"Priced {count:,} {'row' if count == 1 else 'rows'}: {out}")
    return Path(str(out))


def _headers(model: PricingModel, members: Readable, options: ReadOptions) -> list[str]:
    """List the headers, if the model has a choice among them: a file is then opened twice."""
    if not (model.ages or model.renewal):
        return []
    if isinstance(members, pd.DataFrame):
        return headers_of(members)
    return column_names(members, options, key="--format")


@dataclass(frozen=True)
class Quoting:
    """One quote. `inputs` has only the columns that `history` does not give."""

    inputs: Inputs
    history: "QuotedHistory | None"
    options: ReadOptions
    prefix: str
    # Columns beyond the model's own.
    further: Sequence[FurtherFigures]

    def frame(self, members: pd.DataFrame) -> pd.DataFrame:
        with self._whole_source():
            values = self.inputs.read(members, self.options)
            past = {}
            if self.history:
                past = self._past(
                    read_frame(members, self.history.columns, self.options, key="--format")
                )
            prices = self.inputs.price(values | past, self.further).prices
            self._require_new_names([*past, *prices], map(str, members.columns))
        # From one array, which is quicker than from several and shows in a single quote.
        added = [pd.DataFrame(np.array([*prices.values()]).T, members.index, [*prices], copy=False)]
        added[:0] = [pd.DataFrame(past, members.index)] if past else []
        named = [own.add_prefix(self.prefix) for own in added] if self.prefix else added
        return pd.concat([members, *named], axis=1)

    def batches(self, members: Readable, for_csv: bool) -> Generator[pa.Table, None, None]:
        for table, added, _ in self._priced(members, {}, for_csv):
            self._require_new_names(added, table.column_names)
            names = [*table.column_names, *(self.prefix + name for name in added)]
            arrays = [_arrow(own, for_csv) for own in added.values()]
            yield pa.table([*table.columns, *arrays], names)

    def totals(self, members: Readable, by: Sequence[str]) -> pd.DataFrame:
        """Add up the premiums of the members who are alike in the columns `by`."""
        inputs = self.inputs
        by = list(dict.fromkeys(by))
        made = {rule.name for rule in inputs.rules} | {age.name for age in inputs.ages}
        made.update(self.history.names if self.history else ())
        keys = {name if name in made else f"\0by {name}": name for name in by}
        read = {key: Column(name, "text") for key, name in keys.items() if name not in made}
        premiums = ["pure_premium", *LOADED_PREMIUMS, RENEWAL]
        if inputs.model.plans:
            premiums += [f"premium_{name}" for name in inputs.model.plans.plans]
        sums = []
        for _, added, values in self._priced(members, read, for_csv=False):
            figures = pd.DataFrame({name: added[name] for name in premiums if name in added})
            levels = [_level_names(values[key]) for key in keys]
            sums.append(figures.assign(members=1).groupby(levels).sum())
        totals = pd.concat(sums).groupby(level=list(range(len(by)))).sum()
        lines = {"members": totals.pop("members")}
        for name, total in totals.items():
            lines |= {f"total_{name}": total, f"mean_{name}": total / lines["members"]}
        self._require_new_names(lines, by)
        table = pd.DataFrame(lines).add_prefix(self.prefix).rename_axis(by).reset_index()
        return table.sort_values(by, key=lambda own: own.map(natural_order), ignore_index=True)

    def _priced(
        self, members: Readable, more: Mapping[str, Column], for_csv: bool
    ) -> Iterator[tuple[pa.Table, dict[str, Any], Mapping[str, Any]]]:
        """Give each batch, the columns that a quote adds, and its values with those of `more`."""
        inputs = self.inputs
        for age in inputs.ages:
            say(f"{age.name} is taken from {age.column} on {age.at}")
        wanted = {**inputs.columns, **more}
        aliases = {key: f"input_{position}" for position, key in enumerate(wanted)}
        columns = {aliases[key]: column for key, column in wanted.items()}
        columns |= self.history.columns if self.history else {}
        done = 0
        with self._whole_source():
            for table, read in read_batches(
                members, columns, self.options, BATCH_ROWS, for_csv=for_csv
            ):
                past = self._past(read)
                values = {key: read[alias].array for key, alias in aliases.items()}
                priced = inputs.price(values | past, self.further, done)
                done += len(table)
                yield table, past | priced.prices, priced.values

    @contextmanager
    def _whole_source(self) -> Iterator[None]:
        """Say once, at the end, what all the rows have shown."""
        try:
            yield
        except MissingColumn as error:
            learnt = self.inputs.model.history
            if self.history or not learnt or error.name not in learnt.outputs:
                raise
            raise InputError(
                f"{error} Give the prior_ columns, or take those of data.history from an "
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
    from mlpricing.data.training.history import QuotedHistory
    from mlpricing.data.training.wildcards import expanded

    is_path = isinstance(experiment, str | os.PathLike)
    if hasattr(experiment, "columns") or (is_path and Path(experiment).suffix.lower() in _TABLES):
        raise InputError("--history takes an experiment that names the files, not a table itself")
    settings = load_experiment(experiment)
    if not isinstance(settings, PricingExperiment):
        raise InputError("--history: name a pricing experiment")
    settings = expanded(settings)
    learnt = model.history or History({})
    names = [name for name in model.inputs if name in learnt.outputs]
    if model.history and not names:
        # A script may quote whichever model of a run won, and this one has its own `factors`.
        say("The model charges by no factor from history, so none is built")
        yield None
        return
    with connect() as connection:
        yield QuotedHistory(connection, settings.data, names, learnt.settings, settings.shock)


def _level_names(values: Any) -> np.ndarray:
    index, levels = levels_of(values)
    return np.array([level or MISSING for level in levels], object)[index]


def _arrow(values: Any, for_csv: bool) -> pa.Array:
    """NaN becomes an empty value."""
    array = pa.array(values, from_pandas=True)
    return guarded_texts(array) if for_csv else array
