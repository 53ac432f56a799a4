"""The tuned models' losses by member, over the folds that scored them and any further draws."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

from sklearn.base import clone

from mlpricing.data.training.cells import collapse
from mlpricing.data.training.folds import Folds
from mlpricing.data.training.group_rows import with_group_rows_of
from mlpricing.data.training.member_rows import with_members
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.gaps import PairedLosses
from mlpricing.evaluation.pricing.entrants import fitting_order
from mlpricing.evaluation.pricing.fitting import Fits, fit_folds, fold_scores, out_of_fold
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.pricing.member_losses import member_losses
from mlpricing.evaluation.pricing.sweep import SweptModel
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.progress import say


def cross_validated(
    executor: Executor, rows: Rows, first: FoldedCells, swept: Sequence[SweptModel]
) -> tuple[list[SweptModel], dict[str, PairedLosses]]:
    """Give the models, best first, with the scores of every repeat, and their losses by label.

    Their out-of-fold prices stay those of the first draw.
    """
    draws = [_losses(rows, first, swept)]
    scores = {model.spec.label: list(model.fold_scores) for model in swept}
    for folding in _further_foldings(rows, first):
        say(f"Scoring on draw {len(draws) + 1} of the folds")
        again = _rescored(executor, folding, swept)
        draws.append(_losses(rows, folding, again))
        for model in again:
            scores[model.spec.label] += model.fold_scores
    models = [dataclasses.replace(model, fold_scores=scores[model.spec.label]) for model in swept]
    losses = {}
    for model in models:
        pooled = PairedLosses.pooled([draw[model.spec.label] for draw in draws])
        mean = first.metric.loss(model.cv[first.metric.name])
        losses[model.spec.label] = dataclasses.replace(pooled, mean=mean)
    # Of models that agree to rounding, the earlier keeps its lead.
    models.sort(key=lambda model: float(f"{losses[model.spec.label].mean:.12g}"))
    return models, losses


def _losses(
    rows: Rows, folding: FoldedCells, models: Sequence[SweptModel]
) -> dict[str, PairedLosses]:
    prices = {model.spec.label: model.out_of_fold for model in models}
    scores = {model.spec.label: model.fold_scores for model in models}
    return member_losses(rows, folding, folding.metric, prices, scores)


def _further_foldings(rows: Rows, first: FoldedCells) -> Iterator[FoldedCells]:
    """Collapse the `rows` of `first` again for each repeat of its folds."""
    cells = first.cells
    for draw in cells.folds.repeats:
        folds = Folds((cells.folds.sql[0], draw), cells.folds.count)
        collapsed = partial(
            collapse, rows, cells.factors, folds, cell_rows=cells.cell_rows, small=cells.small
        )
        again = with_members(rows, collapsed(costly=True))
        again = with_group_rows_of(cells, rows, again)
        pooled = None
        if first.rows:
            pooled = dataclasses.replace(collapsed(keep_rows=True), members=again.members)
        yield FoldedCells(again, first.groups, pooled).ranked_by(first.metric, rows)


def _rescored(
    executor: Executor, folding: FoldedCells, models: Sequence[SweptModel]
) -> list[SweptModel]:
    """Give the models with their tuned parameters the prices and scores of other folds."""
    by_label = {model.spec.label: model for model in models}
    done: dict[str, SweptModel] = {}
    for label in fitting_order({label: model.builds_on for label, model in by_label.items()}):
        model = by_label[label]
        fits = {}
        for benefit, whole in model.whole.items():
            peers = {peer: done[peer].fits[benefit] for peer in model.builds_on}
            try:
                folds = fit_folds(executor, folding, clone(whole.estimator), benefit, peers)
            except InputError as error:
                raise InputError(f"{label}: {error}") from error
            except ArithmeticError as error:
                raise RunError(f"{label}: {error}") from error
            fits[benefit] = Fits(whole, folds)
        prices = out_of_fold(folding, list(fits.values()))
        alone = any(whole.estimator.premium_only for whole in model.whole.values())
        scores = fold_scores(folding, prices, alone)
        done[label] = dataclasses.replace(model, fits=fits, out_of_fold=prices, fold_scores=scores)
    return [done[label] for label in by_label]
