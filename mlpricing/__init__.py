"""Tuned, tracked and compared pricing models for health insurance.

The names below are the public interface. They load on first use, so that the commands start fast.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "run": "tasks.run",
    "open_run": "tasks.result",
    "check": "tasks.check",
    "init": "tasks.init",
    "simulate": "tasks.simulate",
    "quote": "tasks.quote",
    "load_model": "tasks.quote",
    "compare": "tasks.compare",
    "promote": "tasks.production.promote",
    "rollback": "tasks.production.moves",
    "history": "tasks.production.moves",
    "monitor": "tasks.production.monitor",
    "Flat": "models.flat",
    "Glm": "models.glm.estimator",
    "Cart": "models.cart.estimator",
    "Gbm": "models.gbm.estimator",
    "Copula": "models.copula.estimator",
    "Tariff": "models.tariff.estimator",
    "Naive": "models.series.naive",
    "Drift": "models.series.naive",
    "SeasonalNaive": "models.series.naive",
    "Ets": "models.series.ets",
    "Arima": "models.series.arima",
    "Mlp": "models.series.mlp",
    "Combination": "models.series.combination",
    "Bsts": "models.series.bsts.estimator",
    "PricingEstimator": "models.base",
    "Forecaster": "models.series.base",
    "InputError": "errors",
    "RunError": "errors",
    "PricingWarning": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mlpricing' has no attribute {name!r}")
    return getattr(import_module(f"mlpricing.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
