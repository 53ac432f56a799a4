"""What a fitted copula tells of itself: coefficients.csv, fit.json and candidates.csv."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.models.copula.dual import Array, Dual
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.likelihood import OWN_DISPERSION
from mlpricing.models.design import balance_rows, coefficient_rows
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.copula import JointModel

_SHAPES = {
    "log_dispersion": "dispersion",
    OWN_DISPERSION: "claim_dispersion",
    "log_size": "size",
    "log_freedom": "degrees_of_freedom",
}
CHOICES = ("severity", "count", "family")
_COLUMNS = [*CHOICES, "rotation", "converged", "theta", "tau", "loglik", "mse", "mape", "rsce"]
_COLUMNS += ["xvcic", "rn_pvalue", "borda", "reason"]
_REJECTED_BELOW = 0.05


def coefficient_table(
    model: JointModel,
    errors: Mapping[str, Array],
    factors: Sequence[Factor],
    balance: tuple[float, float],
) -> pd.DataFrame:
    """The part `frequency` is the count margin, and `any_claim` the chance of claiming at all."""
    values = model.fit.values
    parts = [part for part in ("frequency", "severity", "any_claim") if part in values]
    tables = [
        coefficient_rows(model.design, factors, part, values[part], errors[part]) for part in parts
    ]
    return pd.concat([*tables, balance_rows(balance)], ignore_index=True)


def fit_summary(model: JointModel, errors: Mapping[str, Array]) -> dict[str, Any]:
    """The candidate and its shapes. A shape that rests on a bound has no standard error."""
    fit, shapes = model.fit, model.fit.shapes
    theta = FAMILIES[fit.candidate.family].link(Dual(shapes["dependence"], {"dependence": 1.0}))
    estimates = {"theta": (theta.value, theta.slopes["dependence"] * errors["dependence"][0])}
    for coordinate, name in _SHAPES.items():
        if coordinate in shapes:
            value = np.exp(shapes[coordinate])
            estimates[name] = value, value * errors[coordinate][0]
    summary = asdict(fit.candidate) | {"reference_exposure": model.reference_exposure}
    for name, (value, error) in estimates.items():
        summary[name] = float(value)
        summary[f"{name}_std_error"] = float(error) if np.isfinite(error) else None
    return summary


def cell_names(sample: Sample, groups: Array) -> list[str]:
    """For each group that has rows, its levels of the factors that no group mixes."""
    _, first, which = np.unique(groups, return_index=True, return_inverse=True)
    columns = []
    for factor, column in zip(sample.factors, sample.codes.T, strict=True):
        positions = factor.positions(column)
        if (positions == positions[first][which]).all():
            columns.append([factor.labels[position] for position in positions[first]])
    return [", ".join(levels) for levels in zip(*columns, strict=True)] or ["all"] * len(first)


def ranking(trials: Sequence[Trial]) -> pd.DataFrame:
    """The rows of candidates.csv, the winner first. A failed candidate has no points, and is last.

    A candidate's points are its ranks on MSE, MAPE, RSCE and xvCIC, plus 1 if the Rn test rejects
    it. Equal points go to the higher likelihood.
    """
    rows = [
        trial.params
        | trial.metrics
        | {"converged": trial.state == "complete", "reason": trial.reason}
        for trial in trials
    ]
    table = pd.DataFrame(rows).reindex(columns=_COLUMNS)
    fitted = table[table["converged"]]
    losses = fitted[["mse", "mape", "rsce"]].assign(xvcic=-fitted["xvcic"])
    ranks = losses.rank(method="min", na_option="bottom").sum(axis=1)
    table["borda"] = ranks + (fitted["rn_pvalue"] < _REJECTED_BELOW)
    table = table.sort_values(["borda", "loglik"], ascending=[True, False], kind="stable")
    return table.astype({"rotation": "Int64", "borda": "Int64"}).reset_index(drop=True)
