"""A pricing experiment with its `backtest`: past periods, priced from what was known before."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from mlpricing.config.pricing import PricingExperiment
from mlpricing.evaluation.search.studies import searches_in
from mlpricing.progress import track
from mlpricing.report.backtest import backtest_checks, backtest_section
from mlpricing.report.words import readable
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks import pricing
from mlpricing.tasks.backtest.origins import (
    BacktestOrigin,
    LaterOrigins,
    check_origin,
    fit_later_origin,
    fit_origin,
    origins_of,
)
from mlpricing.tasks.backtest.quoting import PricedPeriod, price_period
from mlpricing.tasks.base import BACKTEST, ModelRecord, Workspace
from mlpricing.tasks.pricing.segments import learn_segments

# A worker reads an origin's rows for itself. With more, one origin at a time must do for memory.
_ROWS_FOR_A_WORKER = 1_000_000
# MLflow draws a chart for each metric. backtest_segments.csv has every level.
_MOST_LEVELS_LOGGED = 20
# MLflow allows a name 250 characters.
_LONGEST_METRIC = 200


@dataclass(frozen=True)
class BacktestedFit:
    fitted: pricing.PricingFit
    # The earliest first.
    periods: Sequence[PricedPeriod]


def read(experiment: PricingExperiment, workspace: Workspace) -> pricing.PricingInputs:
    """Read as a pricing run does. Check the first origin too, which has the least to go on."""
    inputs = pricing.read(experiment, workspace)
    check_origin(origins_of(inputs)[0], workspace.memory)
    return inputs


def fit(inputs: pricing.PricingInputs, workspace: Workspace) -> BacktestedFit:
    """Fit the experiment, and then price each past period that the journal lacks."""
    fitted = pricing.fit(inputs, workspace)
    journal = workspace.journal
    basis = workspace.basis()
    origins = origins_of(inputs)
    segments = learn_segments(inputs)
    priced = {}
    for origin in origins:
        kept = journal.recall(f"priced/{origin.period}")
        if kept and kept["basis"] == basis:
            priced[origin.period] = PricedPeriod(**kept["figures"])
    with track("Backtest", len(origins)) as advance:
        advance(len(priced))
        waiting = [origin for origin in origins if origin.period not in priced]
        for origin, models in _fitted_origins(origins[0], waiting, inputs, workspace):
            figures = vars(price_period(inputs, origin, models, segments))
            kept = journal.keep(f"priced/{origin.period}", {"basis": basis, "figures": figures})
            priced[origin.period] = PricedPeriod(**kept["figures"])
            advance()
    return BacktestedFit(fitted, [priced[origin.period] for origin in origins])


def write(backtested: BacktestedFit, workspace: Workspace) -> pricing.PricingResult:
    """Write the run's files, with the backtest's tables, chapter and figures among them."""
    fitted = backtested.fitted
    periods = backtested.periods
    experiment = fitted.inputs.experiment
    labels = [result.label for result in fitted.results]
    table = _best_first([line for each in periods for line in each.lines], labels)
    tables = {"backtest.csv": table}
    segments = None
    if lines := [line for each in periods for line in each.segments]:
        segments = tables["backtest_segments.csv"] = _best_first(lines, labels)
    notes = list(dict.fromkeys(note for each in periods for note in each.notes))
    missed = [each.missed[labels[0]] for each in periods]
    exhibit = pricing.Exhibit(
        tables=tables,
        chapters=lambda: [backtest_section(experiment, table, segments, notes)],
        metrics={label: _overall(table[table["model"] == label]) for label in labels},
        checks=backtest_checks(experiment, table[table["model"] == labels[0]], missed),
    )
    result = pricing.write(fitted, workspace, [exhibit])
    return dataclasses.replace(
        result,
        models=[_with_curves(record, table, segments) for record in result.models],
        headline=(*result.headline, "backtest_ratio"),
    )


def _fitted_origins(
    first: BacktestOrigin,
    waiting: Sequence[BacktestOrigin],
    inputs: pricing.PricingInputs,
    workspace: Workspace,
) -> Iterator[tuple[BacktestOrigin, Mapping[str, PricingModel]]]:
    """Fit the `waiting` origins. Only the first tunes, on rows that every other one knows too."""
    shock = inputs.experiment.shock
    links = {
        path: own for path, own in workspace.links.items() if shock and path == shock.experiment
    }
    journal = workspace.journal.within(f"{BACKTEST}/{first.name.replace('/', '-')}")
    if first in waiting[:1]:
        yield first, fit_origin(first, dataclasses.replace(workspace, journal=journal, links=links))
        waiting = waiting[1:]
    tuned = {spec.label for spec in inputs.experiment.models if spec.tune}
    later = LaterOrigins(
        searches={log.name: log.trials() for log in searches_in(journal) if log.label in tuned},
        links=links,
        folder=workspace.folder,
        memory=workspace.memory,
    )
    executor = workspace.executor
    is_small = inputs.prepared.rows.one("count(*)")[0] <= _ROWS_FOR_A_WORKER
    at_once = executor.workers if executor.is_local and is_small else 1
    for start in range(0, len(waiting), at_once):
        some = waiting[start : start + at_once]
        if len(some) == 1:
            # Its folds go to the workers instead.
            yield some[0], fit_later_origin(later, some[0], workspace)
        else:
            yield from zip(some, executor.map(fit_later_origin, some, later), strict=True)


def _best_first(lines: Sequence[Mapping[str, object]], labels: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(sorted(lines, key=lambda line: labels.index(str(line["model"]))))


def _overall(own: pd.DataFrame) -> dict[str, float]:
    """Give one model's figures over all the periods, for the leaderboard."""
    deviance = own["premium_deviance"] @ own["exposure"] / own["exposure"].sum()
    figures = {
        "backtest_ratio": float(own["actual"].sum() / own["expected"].sum()),
        "backtest_premium_deviance": float(deviance),
    }
    if own["margin"].any():
        figures["backtest_covered"] = float(own["covered"].mean())
    return figures


def _with_curves(
    record: ModelRecord, table: pd.DataFrame, segments: pd.DataFrame | None
) -> ModelRecord:
    """Give MLflow the model's figures with a step for each period, also by segment."""
    own = table[table["model"] == record.label]
    names = ("ratio", "premium_deviance", "margin")
    curves = {f"backtest_{name}_by_period": own[name].tolist() for name in names}
    if segments is not None:
        levels = segments[segments["model"] == record.label].groupby(["column", "level"])
        for column, level in levels["exposure"].sum().nlargest(_MOST_LEVELS_LOGGED).index:
            ratios = levels.get_group((column, level)).set_index("period")["ratio"]
            name = f"backtest_ratio {column} {readable(level)}"[:_LONGEST_METRIC]
            curves[name] = ratios.reindex(own["period"]).tolist()
    return dataclasses.replace(record, curves=record.curves | curves)
