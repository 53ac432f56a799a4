"""A swept model as users get it: the saved model, its figures and its tables."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.evaluation.gaps import LOSSES, PairedLosses
from mlpricing.evaluation.pricing.sweep import SweptModel
from mlpricing.evaluation.training_record import BASIS
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.scoring.model import PricingModel


@dataclass(frozen=True, kw_only=True)
class ModelResult:
    """One model of a run: its fits, the model that is saved, and its figures."""

    swept: SweptModel
    with_loadings: ModelWithLoadings
    # The leaderboard's figures.
    metrics: dict[str, float]
    losses: PairedLosses
    matrix: pd.DataFrame
    # What it was fitted on: the fields of a `TrainingRecord`.
    basis: dict[str, Any]
    # Further files of its folder, by name: a DataFrame, a dict or text.
    tables: dict[str, Any]

    @property
    def label(self) -> str:
        return self.swept.spec.label

    @property
    def model(self) -> PricingModel:
        """The model that is saved."""
        return self.with_loadings.model

    @property
    def test_projection(self) -> float:
        """How far the projection has raised its prices by the time of the test rows."""
        assumptions = self.with_loadings.assumptions
        if assumptions is None or not (progress := self.basis["test"].get("progress")):
            return 1.0
        return float(assumptions.projection**progress)

    @property
    def files(self) -> dict[str, Any]:
        """Give all that its folder holds beside the model, by file name."""
        own = {"pricing_matrix.csv": self.matrix, BASIS: self.basis, LOSSES: self.losses.as_json()}
        return self.tables | self.with_loadings.tables | own


def fitted_model(swept: SweptModel, template: PricingModel) -> PricingModel:
    """Put the estimators of `swept` in `template`, which has all that a sweep's models share."""
    return dataclasses.replace(
        template,
        estimators={benefit: fit.estimator for benefit, fit in swept.whole.items()},
        excess={benefit: fit.excess for benefit, fit in swept.whole.items()},
    )


def leaderboard_metrics(
    swept: SweptModel,
    test: Mapping[str, float],
    losses: Mapping[str, PairedLosses],
    best: str,
    incumbent: str,
) -> dict[str, float]:
    """Gather the model's figures. `losses` has every model's by label, the two named included."""
    own = losses[swept.spec.label]
    gain = losses[incumbent].gap_to(own)
    cv = {f"cv_{name}": value for name, value in swept.cv.items()}
    tested = {f"test_{name}": test.get(name, np.nan) for name in swept.cv}
    first = {
        f"cv_{swept.metric}": cv[f"cv_{swept.metric}"],
        **own.gap_to(losses[best]).columns(),
        "gain": gain.gap,
        "gain_lower": gain.lower,
        "gain_upper": gain.upper,
        f"test_{swept.metric}": tested[f"test_{swept.metric}"],
    }
    of_estimators = pd.DataFrame([fit.metrics for fit in swept.whole.values()]).sum().to_dict()
    return first | cv | tested | of_estimators


def folds_table(results: Sequence[ModelResult], count: int) -> pd.DataFrame:
    """List every metric on each of the `count` folds of each repeat."""
    return pd.DataFrame(
        {"model": result.label, "repeat": place // count, "fold": place % count, **scores}
        for result in results
        for place, scores in enumerate(result.swept.fold_scores)
    )


def estimator_tables(swept: SweptModel) -> dict[str, Any]:
    """Gather the estimators' own tables. With several benefits, each table names its benefit."""
    by_name: dict[str, dict[str, Any]] = {}
    for benefit, fit in swept.whole.items():
        for name, table in fit.tables.items():
            if name == "coefficients.csv" and fit.estimator.report_kind and fit.excess != 1:
                table = _with_excess(table, fit.excess)
            by_name.setdefault(name, {})[benefit] = table
    if len(swept.whole) == 1:
        return {name: next(iter(tables.values())) for name, tables in by_name.items()}
    return {name: _joined(tables) for name, tables in by_name.items()}


def _with_excess(coefficients: pd.DataFrame, excess: float) -> pd.DataFrame:
    part = "premium" if (coefficients["part"] == "premium").any() else "severity"
    row = {"part": part, "factor": "excess", "level": "", "coefficient": np.log(excess)}
    return pd.concat(
        [coefficients, pd.DataFrame([row | {"relativity": excess}])], ignore_index=True
    )


def _joined(tables: Mapping[str, Any]) -> Any:
    first = next(iter(tables.values()))
    if isinstance(first, pd.DataFrame):
        return pd.concat(tables, names=["benefit"]).reset_index(0).reset_index(drop=True)
    if isinstance(first, str):
        return "\n".join(f"== {benefit} ==\n{text}" for benefit, text in tables.items())
    return dict(tables)
