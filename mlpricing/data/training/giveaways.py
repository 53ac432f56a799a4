"""Whether a factor all but gives the outcome away, as one that is known only afterwards does.

A true rating factor shifts the odds. Even last year's cost, the strongest, leaves most in doubt.
"""

import numpy as np
import pandas as pd
from scipy.special import entr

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
