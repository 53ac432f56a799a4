"""A later period's members, quoted by an origin's models, against what they then cost."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_tweedie_deviance

from mlpricing.data.accounting.carried import carried
from mlpricing.data.database import connect, literal
from mlpricing.data.training.adjustments import index_factors
from mlpricing.data.training.history import QuotedHistory
from mlpricing.evaluation.production.actual_expected import ActualExpected
from mlpricing.evaluation.production.segments import Segment, SegmentSums
from mlpricing.models.parts import PREMIUM
from mlpricing.progress import collecting, silenced
from mlpricing.scoring.derivations import Age
from mlpricing.scoring.inputs import Inputs
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.values.headers import Column
from mlpricing.tasks.backtest.origins import BacktestOrigin
from mlpricing.tasks.pricing import PricingInputs

# About so many rows are priced at once.
_BATCH_ROWS = 250_000
# The chance that any period of a sound backtest is taken for a miss.
_FALSE_ALARM = 0.01
# Prices rest on rows too, whose chance adds about as much variance as the later period's own.
_WITH_THE_FITS_CHANCE = 2.0
# Between the parts of a member's id, as the portfolio joins them.
_ID_SEPARATOR = chr(31)


@dataclass(frozen=True)
class PricedPeriod:
    """One origin's lines of backtest.csv and of backtest_segments.csv. It goes into the journal."""

    lines: list[dict[str, Any]]
    segments: list[dict[str, Any]]
    # By label, whether the ratio is further from 1 than chance explains.
    missed: dict[str, bool]
    # What the quotes warned of.
    notes: list[str]


@dataclass
class _QuotedSums:
    """Running sums of one model's quotes."""

    outcome: ActualExpected
    exposure: float = 0.0
    deviance: float = 0.0
    with_margin: float = 0.0

    def add(self, batch: pd.DataFrame, prices: Mapping[str, np.ndarray]) -> np.ndarray:
        """Add some whole members, and give each row's expected cost."""
        exposure = batch["exposure"].to_numpy()
        cost = batch["cost"].to_numpy()
        projected = prices.get("projected_premium", prices["pure_premium"])
        self.outcome.add(pd.factorize(batch["key"])[0], 0, cost, projected * exposure)
        self.exposure += exposure.sum()
        self.deviance += exposure.sum() * mean_tweedie_deviance(
            cost / exposure, projected, sample_weight=exposure, power=PREMIUM.power
        )
        self.with_margin += float(prices.get("risk_premium", projected) @ exposure)
        return np.asarray(projected * exposure)


def price_period(
    inputs: PricingInputs,
    origin: BacktestOrigin,
    models: Mapping[str, PricingModel],
    segments: Sequence[Segment],
) -> PricedPeriod:
    """Quote the members of the origin's period, and compare with their cost as known today."""
    # The rows hold each member's age in that period already.
    quotes = {label: Inputs.of(_without_births(model), ()) for label, model in models.items()}
    columns = list(dict.fromkeys(c for quote in quotes.values() for c in quote.columns.values()))
    learnt = next(iter(models.values())).history
    earlier = [c.name for c in columns if learnt and c.name in learnt.outputs]
    read = [column for column in columns if column.name not in earlier]
    sums = {label: _QuotedSums(ActualExpected(1)) for label in models}
    by_segment = [SegmentSums(segment, list(models)) for segment in segments]

    with silenced(), collecting() as notes, connect(inputs.memory) as connection:
        history = None
        if learnt and earlier:
            history = QuotedHistory(connection, origin.experiment.data, earlier, learnt.settings)
        for batch in _batches(inputs, origin.period, read, segments):
            past = (
                _past(history, batch["member"], _stated_period(inputs, origin)) if history else {}
            )
            values = {column: batch[f"input_{i}"].array for i, column in enumerate(read)}
            values |= {column: past[column.name] for column in columns if column.name in past}
            expected = {}
            for label, quote in quotes.items():
                given = {key: values[column] for key, column in quote.columns.items()}
                expected[label] = sums[label].add(batch, quote.price(given).prices)
            for i, own in enumerate(by_segment):
                arrays = [batch[name].to_numpy() for name in ("key", f"segment_{i}", "exposure")]
                own.add(arrays[0], arrays[1], arrays[2], batch["cost"].to_numpy(), expected)
        if history:
            history.report()

    completion = inputs.prepared.completion
    unpaid = completion.relative_error([origin.period]) if completion else 0.0
    when = {"origin": origin.name, "period": origin.period}
    small = inputs.training.folding.cells.small
    tables = [own.table(small).assign(**when) for own in by_segment]
    origins = inputs.experiment.backtest.origins if inputs.experiment.backtest else 1
    return PricedPeriod(
        lines=[{"model": label, **when, **_figures(own, unpaid)} for label, own in sums.items()],
        segments=[_named(line) for table in tables for line in table.to_dict("records")],
        missed={label: _is_miss(own.outcome, unpaid, origins) for label, own in sums.items()},
        notes=notes,
    )


def _without_births(model: PricingModel) -> PricingModel:
    others = tuple(each for each in model.derivations if not isinstance(each, Age))
    return dataclasses.replace(model, derivations=others)


def _batches(
    inputs: PricingInputs, period: str, columns: Sequence[Column], segments: Sequence[Segment]
) -> Iterator[pd.DataFrame]:
    """Stream the period's rows by whole members, with exposure and cost as they really were."""
    prepared = inputs.prepared
    data = inputs.experiment.data
    rows = prepared.rows.where(f"period = {literal(period)}")
    restated = 1.0
    if data.index is not None:
        restated = index_factors(data.index, [period], prepared.base_period)[period]

    def sql_of(column: Column) -> str:
        if carried(column) in prepared.portfolio.carried:
            return carried(column)
        return rows.columns.get(column.name, "insured_value")

    selection = {
        "key": "key",
        "member": "member",
        "exposure": rows.weigh("raw_exposure"),
        "cost": rows.weigh(f"{rows.total('cost')}::DOUBLE / {literal(restated)}"),
    }
    selection |= {f"input_{i}": sql_of(column) for i, column in enumerate(columns)}
    selection |= {f"segment_{i}": segment.sql for i, segment in enumerate(segments)}
    listed = ", ".join(f"{sql} AS {name}" for name, sql in selection.items())
    count = 1 + rows.one("count(*)")[0] // _BATCH_ROWS
    for part in range(count):
        # In a fixed order, so that the sums are the same to the last digit.
        query = f"SELECT {listed} FROM {rows.source} WHERE key % {count} = {part} ORDER BY ALL"
        batch = rows.connection.execute(query).df().query("exposure > 0")
        if len(batch):
            yield batch


def _stated_period(inputs: PricingInputs, origin: BacktestOrigin) -> str | None:
    """Name the period for the quote, unless its history is yet unknown: then the latest serves."""
    history = origin.experiment.data.history
    asked = inputs.experiment.backtest
    assert history and asked
    return origin.period if asked.ahead <= 1 + history.lag.periods else None


def _past(history: QuotedHistory, members: pd.Series, period: str | None) -> dict[str, Any]:
    """Give the factors from history, as a quote with `--history` builds them."""
    *id_aliases, period_alias = history.columns
    parts = members.astype("string").str.split(_ID_SEPARATOR)
    values = {alias: parts.str[place] for place, alias in enumerate(id_aliases)}
    return history.factors(values | {period_alias: [period] * len(members)})


def _figures(sums: _QuotedSums, unpaid: float) -> dict[str, Any]:
    outcome = sums.outcome
    lower, upper = outcome.interval(0.05, unpaid=unpaid)
    return {
        "exposure": float(sums.exposure),
        "actual": float(outcome.actual[0]),
        "expected": float(outcome.expected[0]),
        "ratio": float(outcome.ratio[0]),
        "lower": float(lower[0]),
        "upper": float(upper[0]),
        "premium_deviance": float(sums.deviance / sums.exposure),
        "margin": round(sums.with_margin / float(outcome.expected[0]) - 1, 12) + 0.0,
        "covered": bool(outcome.actual[0] <= sums.with_margin),
    }


def _is_miss(outcome: ActualExpected, unpaid: float, origins: int) -> bool:
    lower, upper = outcome.interval(_FALSE_ALARM / origins, _WITH_THE_FITS_CHANCE, unpaid)
    return not lower[0] <= 1 <= upper[0]


def _named(line: Mapping[Any, Any]) -> dict[str, Any]:
    """Put a line's model, origin and period first."""
    return dict.fromkeys(["model", "origin", "period"]) | {str(k): v for k, v in line.items()}
