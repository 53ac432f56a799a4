"""Problems that show only once the training rows are known: of their factors and benefits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.problems import Problem
from mlpricing.data.training.capacity import FEWEST_CLAIM_ROWS
from mlpricing.data.training.giveaways import giveaway
from mlpricing.data.training.levels import band_of, level_sizes, levels_of_few
from mlpricing.data.training.rows import Rows
from mlpricing.scoring.factors import MISSING

_ROWS_TO_JUDGE = 50_000
# Pooling a smaller share of the exposure than this moves few prices.
_MUCH_POOLED = 0.02
# In a smaller table, such as an example's, every level has few members.
_ROWS_FOR_SMALL_LEVELS = 200


def factor_problems(training: Rows, experiment: PricingExperiment) -> list[Problem]:
    problems = [*_pooled(training, experiment), *_thin_benefits(training)]
    # A cell's cost follows its factors closely, and its rows are not members.
    if not experiment.data.cells:
        problems = [*_giveaways(training, experiment), *problems, *_small(training, experiment)]
    return problems


def _giveaways(rows: Rows, experiment: PricingExperiment) -> Iterator[Problem]:
    """Factors from history cannot know the outcome, so they are not asked."""
    names, benefits = experiment.data.variables, rows.benefits
    costs = {f" of {name}": f"cost_{i}" for i, name in enumerate(benefits) if len(benefits) > 1}
    costs = {"": rows.total("cost")} | costs
    [size] = rows.one("count(*)")
    selected = [
        "exposure",
        *(f"{sql} / insured_value AS outcome_{i}" for i, sql in enumerate(costs.values())),
        *(rows.columns[name] for name in names),
    ]
    some = f"{rows.source} WHERE key <= {(2**64 - 1) // max(1, size // _ROWS_TO_JUDGE)}::UBIGINT"
    table = rows.connection.execute(f"SELECT {', '.join(selected)} FROM {some}").df()
    for name in names:
        values, exposure = table[rows.columns[name]], table["exposure"].to_numpy()
        for place, (of, sql) in enumerate(costs.items()):
            if how := giveaway(values, table[f"outcome_{place}"].to_numpy(), exposure):
                yield _problem(
                    "outcome_as_factor",
                    f"The factor {name} all but gives the cost{of} away: {how}",
                    "If it is known only after the claims, every score flatters and quotes will "
                    "be far off, most of them too low. Take it out of data.factors; "
                    "data.history.columns uses its earlier values.",
                    size,
                    float(rows.sums({"cost": sql}, weighted=False).iloc[0, 0]),
                    name,
                )
                break


def _pooled(rows: Rows, experiment: PricingExperiment) -> Iterator[Problem]:
    data = experiment.data
    for name, spec in data.variables.items():
        if spec.kind != "categorical" or name == data.period:
            continue
        levels = level_sizes(rows, rows.columns[name])
        shares = levels["exposure"] / levels["exposure"].sum()
        rare = shares < data.rare_level
        if rare.sum() > 1 and shares[rare].sum() >= _MUCH_POOLED:
            yield _problem(
                "pooled_levels",
                f"{rare.sum():,} of the {len(levels):,} levels of {name}, with "
                f"{shares[rare].sum():.1%} of the exposure, are pooled as (other)",
                f"Each has less than data.rare_level, {data.rare_level:g} of the exposure, so all "
                "get one price. Lower data.rare_level, or group the levels yourself.",
                int(levels["records"][rare].sum()),
                _cost_of(rows, rows.columns[name], levels.index[rare]),
                name,
            )


def _cost_of(rows: Rows, column: str, levels: pd.Index) -> float:
    found = rows.sums({"cost": rows.total("cost")}, {"level": column}, weighted=False)
    return float(found["cost"][found["level"].astype(object).fillna(MISSING).isin(levels)].sum())


def _small(rows: Rows, experiment: PricingExperiment) -> Iterator[Problem]:
    """A band or level that is priced on its own can show what its few members cost."""
    data, least = experiment.data, experiment.min_members
    if rows.one("count(*)")[0] < _ROWS_FOR_SMALL_LEVELS:
        return
    for name, spec in data.variables.items():
        if spec.kind == "numeric":
            continue
        column = rows.columns[name]
        column = band_of(column, spec.bands) if spec.bands else column
        levels = level_sizes(rows, column)
        apart = levels["exposure"] >= (
            0 if spec.bands else data.rare_level * levels["exposure"].sum()
        )
        if not (apart & (levels["records"] < 100 * least)).any():
            continue
        small = levels[apart & levels.index.isin(levels_of_few(rows, column, least))]
        if len(small):
            kind = "band" if spec.bands else "level"
            remedy = "Widen the bands" if spec.bands else "Raise data.rare_level"
            yield _problem(
                "small_level",
                f"{name} has {len(small):,} {kind}{'s' * (len(small) > 1)} of fewer than {least} "
                "members",
                f"A price of its own is unreliable, and may show what they cost. {remedy}, or "
                "lower min_members.",
                int(small["records"].sum()),
                0.0,
                name,
            )


def _thin_benefits(rows: Rows) -> Iterator[Problem]:
    if len(rows.benefits) < 2:
        return
    terms = {
        name: f"(claims_{i} > 0 AND cost_{i} > 0)::INTEGER" for i, name in enumerate(rows.benefits)
    }
    counts: pd.Series = rows.sums(terms, weighted=False).iloc[0]
    if not np.any(counts >= FEWEST_CLAIM_ROWS):
        return
    for name, count in counts[counts < FEWEST_CLAIM_ROWS].items():
        yield _problem(
            "thin_benefit",
            f"The benefit {name!r} has claims and cost on {count:.0f} of the training rows",
            f"Fewer than {FEWEST_CLAIM_ROWS} are too few for a model, so it is priced flat: the "
            "same for every member. Join it to another benefit to have it follow the factors.",
            int(count),
            0.0,
        )


def _problem(
    name: str, title: str, advice: str, rows: int, cost: float, factor: str | None = None
) -> Problem:
    return Problem(name, title, advice, False, rows, "row", cost, factor=factor, warns=True)
