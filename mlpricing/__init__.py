"""Tuned, tracked and compared pricing models for health insurance.

The names below are the public interface. They load on first use, so that the commands start fast.
"""

from importlib import import_module
from typing import Any

from mlpricing.scoring.built_in import BUILT_IN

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
    "PricingEstimator": "models.base",
    "Forecaster": "models.forecasters.base",
    "InputError": "errors",
    "RunError": "errors",
    "PricingWarning": "errors",
}
for _entry in BUILT_IN.values():
    if not _entry.is_wrapper:
        _module, _, _name = _entry.estimator.partition(":")
        _HOMES[_name] = f"models.{_module}"
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mlpricing' has no attribute {name!r}")
    return getattr(import_module(f"mlpricing.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
