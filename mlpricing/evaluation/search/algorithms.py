"""Optuna's samplers and pruners, as the `tuning` key names them."""

import importlib.util
import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from mlpricing.config.tuning import Algorithm, Pruner, Sampler, Tuning
from mlpricing.errors import InputError, nearest
from mlpricing.progress import warn

Space = Mapping[str, BaseDistribution]

# A trial goes on when its first fold is as good as this share of the complete trials' were.
_DEFAULT_PRUNER = Pruner(name="percentile", params={"percentile": 35, "n_startup_trials": 4})
_RANDOM_TRIALS_FIRST = 8
# For each sampler that learns, the parameter that says how many trials it first draws at random.
_FIRST_AT_RANDOM = {
    **dict.fromkeys(["tpe", "gp", "cmaes"], "n_startup_trials"),
    **dict.fromkeys(["nsgaii", "nsgaiii"], "population_size"),
}
# A sampler that tries every combination takes this many values from a range without steps.
_POINTS = 5
_MOST_STEPS = 50


def new_study(name: str, space: Space, tuning: Tuning, seed: int) -> optuna.Study:
    """An empty study in memory."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = tuning.sampler or Sampler(name="tpe")
    defaults: dict[str, Any] = {"seed": seed}
    if sampler.name == "tpe":
        defaults["n_startup_trials"] = _RANDOM_TRIALS_FIRST
    if sampler.name == "grid":
        defaults["search_space"] = {key: _points(of) for key, of in space.items()}
    return optuna.create_study(
        study_name=name,
        sampler=_built(optuna.samplers, sampler, defaults),
        pruner=_pruner(tuning.pruner or _DEFAULT_PRUNER),
    )


def check_algorithms(tuning: Tuning) -> None:
    """Refuse a sampler or a pruner that cannot be built."""
    if tuning.sampler and tuning.sampler.name == "cmaes" and not importlib.util.find_spec("cmaes"):
        raise InputError("tuning.sampler: `cmaes` needs the package cmaes. Install it.")
    if tuning.sampler and "search_space" in tuning.sampler.params:
        raise InputError("tuning.sampler: give the values to try in each model's `search`")
    new_study("check", {}, tuning, 0)


def warn_if_only_random(tuning: Tuning) -> None:
    """Warn of a sampler whose budget ends before it has learned from any trial.

    The default sampler on a small budget is a quick try, which needs no warning.
    """
    sampler = tuning.sampler or Sampler(name="tpe")
    if sampler.name not in _FIRST_AT_RANDOM or not (
        tuning.sampler or tuning.batch > Tuning().batch
    ):
        return
    key = _FIRST_AT_RANDOM[sampler.name]
    default = (
        inspect.signature(getattr(optuna.samplers, sampler.class_name)).parameters[key].default
    )
    first = sampler.params.get(key, _RANDOM_TRIALS_FIRST if sampler.name == "tpe" else default)
    # A batch is drawn whole, before any of its trials has a result.
    at_random = math.ceil(first / tuning.batch) * tuning.batch
    if at_random >= tuning.trials:
        warn(
            f"tuning.sampler: `{sampler.name}` draws its first {at_random:,} trials at random, and "
            f"tuning.trials is {tuning.trials:,}, so this is a random search. Raise tuning.trials, "
            f"or lower the sampler's `{key}` ({first}) or tuning.batch ({tuning.batch})."
        )


def every_combination(space: Space, tuning: Tuning) -> dict[str, CategoricalDistribution] | None:
    """The space as lists of values, if the sampler tries all their combinations."""
    if tuning.sampler and tuning.sampler.name in ("grid", "bruteforce"):
        return {key: CategoricalDistribution(_points(of)) for key, of in space.items()}
    return None


def _points(of: BaseDistribution) -> list[Any]:
    if isinstance(of, CategoricalDistribution):
        return list(of.choices)
    assert isinstance(of, FloatDistribution | IntDistribution)
    points = (np.geomspace if of.log else np.linspace)(of.low, of.high, _POINTS)
    if of.step:
        steps = round((of.high - of.low) / of.step)
        few = steps < _MOST_STEPS and not of.log
        places = np.arange(steps + 1) if few else np.round((points - of.low) / of.step)
        points = np.minimum(of.low + of.step * places, of.high)
    return list(dict.fromkeys(points.astype(type(of.low)).tolist()))


def _pruner(pruner: Pruner) -> Any:
    if pruner.name != "patient":
        return _built(optuna.pruners, pruner, {})
    try:
        wrapped = Pruner.model_validate(pruner.params.get("wrapped_pruner") or "median")
    except ValueError:
        raise InputError("tuning.pruner: `wrapped_pruner` must name another pruner") from None
    params = pruner.params | {"wrapped_pruner": _pruner(wrapped)}
    return _built(optuna.pruners, pruner.model_copy(update={"params": params}), {})


def _built(module: Any, algorithm: Algorithm, defaults: Mapping[str, Any]) -> Any:
    kind, key = getattr(module, algorithm.class_name), f"tuning.{algorithm.family.lower()}"
    known = list(inspect.signature(kind).parameters)
    for name in algorithm.params:
        if name not in known:
            hint = nearest(name, known) or f" It takes {', '.join(known) or 'none'}."
            raise InputError(f"{key}: {algorithm.class_name} has no parameter {name!r}.{hint}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            return kind(**{**defaults, **algorithm.params})
    except (TypeError, ValueError, ImportError) as error:
        raise InputError(f"{key}: {algorithm.class_name}: {error}") from None
