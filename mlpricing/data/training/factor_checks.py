"""Problems that show only once the training rows are known: of their factors and benefits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import entr

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.problems import Problem
from mlpricing.data.training.capacity import FEWEST_CLAIM_ROWS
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
                yield Problem.warning(
                    "outcome_as_factor",
                    title=f"The factor {name} all but gives the cost{of} away: {how}",
                    advice="If it is known only after the claims, every score flatters and quotes "
                    "will be far off, most of them too low. Take it out of data.factors; "
                    "data.history.columns uses its earlier values.",
                    count=size,
                    cost=rows.sums({"cost": sql}, weighted=False).iloc[0, 0],
                    factor=name,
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
            yield Problem.warning(
                "pooled_levels",
                title=f"Of the {len(levels):,} levels of {name} in the training rows, "
                f"{rare.sum():,}, with {shares[rare].sum():.1%} of their exposure, are pooled as "
                "(other)",
                advice=f"Each has less than data.rare_level, {data.rare_level:g} of the exposure, "
                "so all get one price. Lower data.rare_level, or group the levels yourself.",
                count=levels["records"][rare].sum(),
                cost=_cost_of(rows, rows.columns[name], levels.index[rare]),
                factor=name,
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
            kinds = kind if len(small) == 1 else f"{kind}s"
            yield Problem.warning(
                "small_level",
                title=f"{name} has {len(small):,} {kinds} of fewer than {least} members",
                advice=f"A price of its own is unreliable, and may show what they cost. {remedy}, "
                "or lower min_members.",
                count=small["records"].sum(),
                factor=name,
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
        yield Problem.warning(
            "thin_benefit",
            title=f"The benefit {name!r} has claims and cost on {count:.0f} of the training rows",
            advice=f"Fewer than {FEWEST_CLAIM_ROWS} are too few for a model, so it is priced flat: "
            "the same for every member. Join it to another benefit to have it follow the factors.",
            count=count,
        )


# Fewer rows than this show nothing, and fewer values are levels rather than amounts.
_ENOUGH = 20
_SETTLED, _IN_STEP = 0.65, 0.9
# Among the rows that have an amount, those without cost as a share of how many one would expect.
_EXCEPTIONS = 0.01


def giveaway(values: pd.Series, cost: np.ndarray, exposure: np.ndarray) -> str | None:
    """How the factor's `values` give the rows' `cost` away, if they do."""
    paying = cost > 0
    if paying.sum() < _ENOUGH:
        return None
    is_amount = pd.api.types.is_numeric_dtype(values) and values.nunique() > _ENOUGH
    groups = _groups(values, is_amount)
    rarely_free = (~paying).sum() < _ENOUGH
    settled = 0.0 if rarely_free else _share_settled(groups, paying)
    if settled > _SETTLED:
        return f"it removes {settled:.0%} of the doubt about whether a row has any cost"
    if len(np.unique(cost)) <= _ENOUGH:
        return None
    if not is_amount:
        return "its levels are ranges of the cost" if _cuts_cost(groups, cost) else None
    amounts = values.to_numpy(float, na_value=np.nan)
    has = np.nan_to_num(amounts) != 0
    if paying.mean() > 0.9 or settled > 0.1:
        own = [each[has & paying] for each in (amounts, cost, exposure)]
        if (in_step := _in_step(*own)) > _IN_STEP:
            return f"it rises with the cost, with a rank correlation of {in_step:.2f}"
    expected = has.sum() * (~paying).mean()
    # Two more than were seen, so that a short table proves nothing.
    if (has & ~paying).sum() + 2 < _EXCEPTIONS * expected:
        return "rows without cost hardly ever have it, as if it were a part of the same bills"
    return None


def _groups(values: pd.Series, is_amount: bool) -> np.ndarray:
    """Levels, with the rare ones as one; or ranges, with empty and zero each on its own."""
    if is_amount:
        ranges = np.floor(values.rank(method="min", pct=True) * _ENOUGH)
        values = ranges.mask(values == 0, -1)
    groups = pd.factorize(values, use_na_sentinel=False)[0]
    return pd.factorize(np.where(np.bincount(groups)[groups] < _ENOUGH, -1, groups))[0]


def _share_settled(groups: np.ndarray, paying: np.ndarray) -> float:
    """The share of the entropy of `paying` that the groups remove, less what chance would."""
    sizes = np.bincount(groups)
    chance, overall = np.bincount(groups, paying) / sizes, paying.mean()
    left = sizes @ (entr(chance) + entr(1 - chance)) + (len(sizes) - 1) / 2
    return float(1 - left / (len(groups) * (entr(overall) + entr(1 - overall))))


def _in_step(amounts: np.ndarray, cost: np.ndarray, exposure: np.ndarray) -> float:
    """Two amounts that both grow with the exposure are not in step for that reason alone."""
    if min(len(np.unique(amounts)), len(np.unique(cost / exposure))) <= _ENOUGH:
        return 0.0
    table = np.column_stack([cost / exposure, amounts, amounts / exposure])
    return float(pd.DataFrame(table).rank().corr().iloc[0, 1:].max())


def _cuts_cost(groups: np.ndarray, cost: np.ndarray) -> bool:
    """Whether each level's costs end just where the next one's start, as with a high-cost flag."""
    ends = pd.Series(cost).groupby(groups).agg(["min", "max", "size"]).query("size >= @_ENOUGH")
    low, high = ends.sort_values(["min", "max"])[["min", "max"]].to_numpy().T
    return len(low) > 1 and bool(((high[:-1] <= low[1:]) & (low[1:] <= 1.25 * high[:-1])).all())
