"""Rows with the prices of fits that did not see them, so that overfitting hides no error."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from mlpricing.evaluation.pricing.fitting import Fit
from mlpricing.premium.controls import with_control_mix
from mlpricing.premium.margin.residuals import PricedRows
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.pricing.fitting import RankedModels
from mlpricing.tasks.pricing.reading import PricingInputs, TrainingCells


def out_of_fold_rows(
    inputs: PricingInputs, ranking: RankedModels, *, as_quoted: bool
) -> PricedRows:
    """Price each training row by its fold's fits. `as_quoted` holds the controls."""
    training = inputs.training
    folds = training.folding.cells.folds

    def price(codes: np.ndarray, fold: np.ndarray) -> list[dict[str, np.ndarray]]:
        found = []
        for swept in ranking.models:
            premiums = {benefit: np.empty(len(codes)) for benefit in swept.fits}
            for at in np.unique(fold):
                # No rolling fold holds out the earliest periods. The first fold's fit prices them.
                fits = {benefit: each.folds[max(at, 0)] for benefit, each in swept.fits.items()}
                model = _model(fits, training, as_quoted)
                for benefit, own in _premiums(model, codes[fold == at]).items():
                    premiums[benefit][fold == at] = own
            found.append(premiums)
        return found

    return PricedRows(
        training.rows, training.template.factors, folds.sql[folds.scoring_draw], price
    )


def rows_of_test(inputs: PricingInputs, ranking: RankedModels, *, as_quoted: bool) -> PricedRows:
    """Price the test rows. `as_quoted` holds the controls, and takes fits that never saw them.

    Otherwise it takes the fits that are saved, which alone know a later period's level.
    """
    training = inputs.training if as_quoted else ranking.training

    def price(codes: np.ndarray, _: np.ndarray) -> list[dict[str, np.ndarray]]:
        found = []
        for swept in ranking.models:
            fits = swept.whole
            if training is not ranking.training:
                fits = {benefit: each.folds[-1] for benefit, each in swept.fits.items()}
            found.append(_premiums(_model(fits, training, as_quoted), codes))
        return found

    return PricedRows(inputs.prepared.test, training.template.factors, "0", price)


def _model(fits: Mapping[str, Fit], training: TrainingCells, as_quoted: bool) -> PricingModel:
    model = dataclasses.replace(
        training.template,
        estimators={benefit: fit.estimator for benefit, fit in fits.items()},
        excess={benefit: fit.excess for benefit, fit in fits.items()},
    )
    return (
        with_control_mix(model, training.base) if as_quoted else dataclasses.replace(model, held={})
    )


def _premiums(model: PricingModel, codes: np.ndarray) -> dict[str, np.ndarray]:
    return {benefit: own.premium for benefit, own in model.benefit_rates(codes, 1.0).items()}
