"""What the factors from history add to the plain ones, on the folds that score all models."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlpricing.config.metric import METRICS
from mlpricing.data.derived.claims_history import LAST_COST, TOTAL_EXPOSURE
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.evaluation.gaps import Gap
from mlpricing.evaluation.pricing.fitting import fit_everywhere, fold_scores, out_of_fold
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.member_losses import member_losses
from mlpricing.evaluation.pricing.sweep import SweptModel
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.models.base import PricingEstimator
from mlpricing.models.flat import Flat
from mlpricing.models.metrics import mean_scores
from mlpricing.models.restricted import Restricted
from mlpricing.models.wrapping import innermost
from mlpricing.scoring.forms.rates import Rates

WITH = "with history"
WITHOUT = "without history"
_SHOWN = ["premium_deviance", "r2", "gini"]
_OTHER_GROUPS = ["new", "back after a gap", "no cost"]


@dataclass(frozen=True)
class HistoryGain:
    label: str
    # A row for each set of factors, with its cross-validated scores.
    scores: pd.DataFrame
    # The fall in premium deviance.
    gain: Gap
    # By `group` of last period's cost: the actual premium, and both models' actual over expected.
    groups: pd.DataFrame


def history_gain(
    executor: Executor,
    folding: FoldedCells,
    ranked: Sequence[SweptModel],
    untuned: Mapping[str, PricingEstimator],
    from_history: Collection[str],
    rows: Rows,
) -> HistoryGain | None:
    """Set the best model with history that stands alone beside itself, untuned, without it.

    Its tuned parameters suit more factors, and would make the comparison flatter history.
    """
    plain = [factor.name for factor in folding.cells.factors if factor.name not in from_history]
    for model in ranked:
        estimator = untuned[model.spec.label]
        uses = any(name in from_history for name in model.spec.factors or from_history)
        if not uses or estimator.uses_peers or estimator.traits.stands_apart:
            continue
        if isinstance(innermost(estimator), Flat):
            continue
        without = Restricted(estimator, plain)
        try:
            without.check_params(folding.cells.factors)
            fits = [
                fit_everywhere(executor, folding, Flat() if thin else without, benefit, [], {})
                for benefit in folding.cells.benefits
                for thin in [benefit in folding.thin_benefits]
            ]
        except (InputError, ArithmeticError):
            # Its parameters may name a factor from history.
            continue
        return _compared(folding, model, out_of_fold(folding, fits), rows)
    return None


def _compared(folding: FoldedCells, model: SweptModel, prices: list, rows: Rows) -> HistoryGain:
    folds = {WITHOUT: fold_scores(folding, prices, True), WITH: model.fold_scores[: folding.count]}
    scores = pd.DataFrame({name: mean_scores(own) for name, own in folds.items()}).T[_SHOWN]
    both = {WITHOUT: prices, WITH: model.out_of_fold}
    losses = member_losses(rows, folding, METRICS["premium_deviance"], both, folds)
    gain = losses[WITHOUT].gap_to(losses[WITH])
    premiums = {name: [Rates(*rates).premium for _, rates in own] for name, own in both.items()}
    held = replace(HeldOut.of([cells for cells, _ in prices], premiums), small=folding.cells.small)
    actual, priced = held.by_group(_groups(held))
    names = [*_OTHER_GROUPS, *(f"tenth {number}" for number in range(1, 11))]
    groups = actual[["exposure", "actual", "relative_error"]].join(priced.rdiv(actual["actual"], 0))
    groups.insert(0, "group", [names[place] for place in groups.index])
    return HistoryGain(model.spec.label, scores, gain, groups)


def _groups(held: HeldOut) -> np.ndarray:
    """New members, those back after a gap, those without cost, then tenths of the others."""
    columns = {factor.name: held.codes[:, place] for place, factor in enumerate(held.factors)}
    cost = columns.get(LAST_COST, np.full(len(held.codes), np.nan))
    groups = np.where(np.isnan(cost), ~np.isnan(columns.get(TOTAL_EXPOSURE, cost)), 2)
    # The lowest bin may hold a few small costs beside the zeros, and so stand just above zero.
    known = cost[~np.isnan(cost)]
    has_zeros = any(f.name == LAST_COST and getattr(f, "low", 1) == 0 for f in held.factors)
    if (paying := cost > (known.min() if has_zeros and len(known) else 0)).any():
        rank = np.unique(cost[paying], return_inverse=True)[1]
        exposure = np.bincount(rank, held.exposure[paying])
        middle = (np.cumsum(exposure) - exposure / 2) / exposure.sum()
        groups[paying] = len(_OTHER_GROUPS) + (10 * middle).astype(int)[rank]
    return groups
