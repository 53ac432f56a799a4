"""How any model prices: each factor's importance and effect, and the strongest interactions.

All of it comes from the served model's prices for a seeded sample of the training exposure, so it
needs nothing from the estimator, and shows no actual cost.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import MISSING, Group, Levels
from mlpricing.scoring.model import PricingModel

IMPORTANCE = "factor_importance.csv"
EFFECTS = "effect_curves.csv"
INTERACTIONS = "factor_interactions.csv"
SPREAD = "premium_spread.csv"

MEMBERS = 600
MEMBERS_OF_A_CURVE = 80
_MOST_CURVES = 12
_MOST_PAIRED = 6
_MOST_POINTS = 15
_SHARES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
# A change in the log price below this is rounding.
_NOTHING = 1e-9


def explain(model: PricingModel, sample: Sample) -> dict[str, pd.DataFrame]:
    """The four tables, by file name. `sample` has the cells that the model was fitted to."""
    members = _Drawn.drawn(model, sample, MEMBERS)
    names = [factor.name for factor in model.factors]
    used = [names.index(factor.name) for factor in model.used]
    own, *swapped = members.log_prices([(), *((column,) for column in used)])
    changes = {column: other - own for column, other in zip(used, swapped, strict=True)}
    # Two members differ twice as much, in variance, as one does from the mean.
    sizes = {column: _size(change) / np.sqrt(2) for column, change in changes.items()}
    ranked = sorted(used, key=lambda column: -sizes[column])
    whole = sum(size**2 for size in sizes.values()) or np.nan
    importance = [(names[at], sizes[at], sizes[at] ** 2 / whole) for at in ranked]

    pairs = list(itertools.combinations([at for at in ranked[:_MOST_PAIRED] if sizes[at]], 2))
    interactions = [
        (names[one], names[other], _size(both - own - changes[one] - changes[other]) / 2)
        for (one, other), both in zip(pairs, members.log_prices(pairs), strict=True)
    ]
    interactions = sorted((each for each in interactions if each[2]), key=lambda each: -each[2])
    few = _Drawn.drawn(model, sample, MEMBERS_OF_A_CURVE)
    scale = np.exp(own).mean() / np.exp(few.log_prices([()])[0]).mean()
    # Groups are too many for a curve. A model of groups alone shows another factor's flat one.
    others = [at for at, factor in enumerate(model.factors) if not isinstance(factor, Group)]
    curved = [at for at in ranked if at in others] or others[:1]
    curves = [_curve(few, sample, column, scale) for column in curved[:_MOST_CURVES]]
    return {
        IMPORTANCE: pd.DataFrame(importance, columns=["factor", "importance", "share"]),
        EFFECTS: pd.concat(curves, ignore_index=True),
        INTERACTIONS: pd.DataFrame(interactions, columns=["factor", "other", "strength"]),
        SPREAD: pd.DataFrame(
            {"exposure_below": _SHARES, "pure_premium": np.exp(np.quantile(own, _SHARES))}
        ),
    }


@dataclass(frozen=True)
class _Drawn:
    """Members drawn by exposure, and for each of them another, whose values it can borrow."""

    model: PricingModel
    codes: np.ndarray
    others: np.ndarray
    insured_value: np.ndarray

    @classmethod
    def drawn(cls, model: PricingModel, sample: Sample, count: int) -> "_Drawn":
        # Cells are sorted, so even steps through their exposure spread over the factors.
        cells = _at_shares(sample["exposure"], (np.arange(count) + 0.5) / count)
        codes = sample.codes[cells]
        others = np.random.default_rng(0).permutation(codes)
        return cls(model, codes, others, sample.insured_value[cells])

    def prices(self, variants: Sequence[np.ndarray]) -> np.ndarray:
        """A row of pure premiums for each variant of `codes`."""
        if not variants:
            return np.empty((0, len(self.codes)))
        insured_value = np.tile(self.insured_value, len(variants))
        found = self.model.price(np.vstack(variants), insured_value)["pure_premium"]
        return found.reshape(len(variants), -1)

    def log_prices(self, borrowed: Sequence[tuple[int, ...]]) -> np.ndarray:
        columns = np.arange(self.codes.shape[1])
        variants = [np.where(np.isin(columns, own), self.others, self.codes) for own in borrowed]
        return np.log(self.prices(variants))


def _curve(members: _Drawn, sample: Sample, column: int, scale: float) -> pd.DataFrame:
    """The mean premium if every member had each of the factor's values, and all else stayed."""
    factor = sample.factors[column]
    values, which = sample.distinct[column]
    exposure = np.bincount(which, sample["exposure"])
    if isinstance(factor, Levels):
        shown = np.sort(np.argsort(-exposure, kind="stable")[:_MOST_POINTS])
        levels = [factor.labels[int(code)] for code in values[shown]]
        numbers = np.nan
        behind = exposure[shown]
    else:
        known = len(values) - int(np.isnan(values[-1]))
        shown = np.arange(known)
        if known > _MOST_POINTS:
            shown = np.unique(_at_shares(exposure[:known], np.linspace(0.01, 0.99, _MOST_POINTS)))
        middles = (values[shown][1:] + values[shown][:-1]) / 2
        behind = np.bincount(np.searchsorted(middles, values[:known]), exposure[:known])
        shown = np.r_[shown, known : len(values)]
        behind = np.r_[behind, exposure[known:]]
        numbers = values[shown]
        levels = [MISSING if np.isnan(value) else "" for value in values[shown]]
    is_own = np.arange(members.codes.shape[1]) == column
    prices = members.prices([np.where(is_own, value, members.codes) for value in values[shown]])
    return pd.DataFrame(
        {
            "factor": factor.name,
            "level": levels,
            "value": numbers,
            "exposure_share": behind / exposure.sum(),
            "pure_premium": prices.mean(axis=1) * scale,
        }
    )


def _at_shares(exposure: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.cumsum(exposure), shares * exposure.sum())


def _size(changes: np.ndarray) -> float:
    size = float(np.sqrt(np.mean(changes**2)))
    return size if size > _NOTHING else 0.0
