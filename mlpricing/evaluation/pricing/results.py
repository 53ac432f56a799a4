"""A swept model as users get it: the saved model, its figures and its tables."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.evaluation.pricing.sweep import SweptModel
from mlpricing.models.metrics import paired_gap
from mlpricing.scoring.model import PricingModel


@dataclass(frozen=True)
class ModelResult:
    swept: SweptModel
    model: PricingModel
    # The leaderboard's figures.
    metrics: dict[str, float]
    # The files of the model's folder, by name: a DataFrame, a dict or text.
    tables: dict[str, Any]

    @property
    def label(self) -> str:
        return self.swept.spec.label


def fitted_model(swept: SweptModel, template: PricingModel) -> PricingModel:
    """`template`, which has all that the models of a sweep share, with this one's estimators."""
    return dataclasses.replace(
        template,
        estimators={benefit: fit.estimator for benefit, fit in swept.whole.items()},
        excess={benefit: fit.excess for benefit, fit in swept.whole.items()},
    )


def leaderboard_metrics(
    swept: SweptModel, best: SweptModel, test: Mapping[str, float]
) -> dict[str, float]:
    gap, error = paired_gap(swept.losses, best.losses)
    cv = {f"cv_{name}": value for name, value in swept.cv.items()}
    tested = {f"test_{name}": test.get(name, np.nan) for name in swept.cv}
    own = pd.DataFrame([fit.metrics for fit in swept.whole.values()]).sum().to_dict()
    first = {f"cv_{swept.metric}": 0.0, "gap_to_best": gap, "gap_std_error": error}
    return first | {f"test_{swept.metric}": 0.0} | cv | tested | own


def estimator_tables(swept: SweptModel) -> dict[str, Any]:
    """The estimators' own tables. With several benefits, each table names its benefit."""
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


def within_noise(results: Sequence[ModelResult]) -> list[str]:
    """The models that the best one does not beat by more than the standard error of the gap."""
    return [
        result.label
        for result in results[1:]
        if not result.metrics["gap_to_best"] > result.metrics["gap_std_error"]
    ]
