"""Tuned, tracked and compared pricing models for health insurance.

The names below are the public interface. They load on first use, so that the commands start fast.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_HOMES = {
    "run": "commands.run",
    "open_run": "commands.result",
    "check": "commands.check",
    "init": "commands.init",
    "simulate": "commands.simulate",
    "quote": "commands.quote",
    "load_model": "commands.quote",
    "compare": "commands.compare",
    "promote": "commands.promote",
    "rollback": "commands.rollback",
    "history": "commands.rollback",
    "monitor": "commands.monitor",
    "Flat": "models.flat",
    "Glm": "models.glm.estimator",
    "Cart": "models.cart.estimator",
    "Gbm": "models.gbm.estimator",
    "Copula": "models.copula.estimator",
    "Tariff": "models.tariff.estimator",
    "Naive": "models.forecasters.naive",
    "Drift": "models.forecasters.naive",
    "SeasonalNaive": "models.forecasters.naive",
    "Ets": "models.forecasters.ets",
    "Arima": "models.forecasters.arima",
    "Mlp": "models.forecasters.mlp",
    "Combination": "models.forecasters.combination",
    "Bsts": "models.forecasters.bsts.estimator",
    "PricingEstimator": "models.base",
    "Forecaster": "models.forecasters.base",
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
