"""Fetching a candidate and the model in production, and putting them through the gate."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mlpricing.errors import InputError, RunError
from mlpricing.models.saved import load_saved
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.production.checks import Check, Verdict
from mlpricing.tasks.production.forecast_gate import backtest_of, compare_backtests
from mlpricing.tasks.production.gate import judge
from mlpricing.tasks.production.new_rows import NewRows
from mlpricing.tasks.production.stored_model import StoredModel
from mlpricing.tracking.fetching import model_folder
from mlpricing.tracking.lookup import ModelRun
from mlpricing.tracking.production import ALIAS, Registry


def verdict_on(
    registry: Registry, run: ModelRun, previous: int | None, new: NewRows, max_change: float
) -> Verdict:
    """The gate's checks of `run` against the version `previous`."""
    if run.task == "shock":
        raise InputError(f"{registry.name} is a shock experiment: it measures, and serves nothing")
    if run.task != "pricing" and new.source is not None:
        raise InputError("--data: a forecaster is judged by its backtest, and takes no rows")
    candidate, production = None, None
    try:
        with model_folder(registry.address(run), registry.uri) as folder:
            loads = reproduces(folder)
            if run.task == "pricing":
                candidate = StoredModel.load(folder, run.label, registry.uri)
            else:
                backtest = backtest_of(registry.backtest(folder, run.run_id), run.label)
    except InputError as error:
        raise RunError(
            f"{run.label} does not load, so not even --force promotes it: {error}"
        ) from None
    try:
        if previous:
            with model_folder(f"models:/{registry.name}/{previous}", registry.uri) as folder:
                if candidate is None:
                    served = backtest_of(*registry.served_backtest(folder, previous))
                    return Verdict([loads, compare_backtests(backtest, served)])
                production = StoredModel.load(folder, f"version {previous}", registry.uri)
    except InputError as error:
        return Verdict([loads, Check("accuracy", False, f"{ALIAS} cannot be compared: {error}")])
    if candidate is None:
        return Verdict([loads])
    verdict = judge(candidate, production, new, run.metrics.get("test_balance"), max_change)
    return dataclasses.replace(verdict, checks=[loads, *verdict.checks])


def earlier_names(registry: Registry, runs: Sequence[ModelRun]) -> list[Check]:
    """A renamed experiment must not pass for a new one, while callers still get the old model."""
    names = dict.fromkeys(run.settings["name"] for run in runs)
    return [
        Check(
            "name",
            False,
            f"these runs were made under the name {name!r}, which has version {version} in "
            f"{ALIAS}. models:/{name}@{ALIAS} would stay as it is. In MLflow, give the experiment "
            "and the registered model the same name.",
        )
        for name in names
        if name != registry.name and (version := dataclasses.replace(registry, name=name).current())
    ]


def reproduces(folder: Path) -> Check:
    """Loading a pricing model raises `InputError` unless it gives its check prices."""
    model = load_saved(folder)
    if isinstance(model, PricingModel):
        return Check("load", True, "it loads, and reproduces its stored check prices")
    finite = bool(np.isfinite(model.forecast()["forecast"]).any())
    return Check("load", finite, f"it loads, and gives {'' if finite else 'no '}forecasts")
