"""Reading a journal that release 0.1.0 began, so that the rest need not know of that release.

It knew the experiment by a digest of its keys in their order, and the data by a digest of the
rows after any shock's correction.
"""

import hashlib
import json
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import resolved
from mlpricing.config.pricing import PricingExperiment
from mlpricing.errors import InputError
from mlpricing.evaluation.search.journal import Journal
from mlpricing.runs import resuming

_COMMON = "name task seed tuning models data"
_FORMAT = "encoding separator decimal date_order latest_year sheet header_row total_row"
# The keys of each section, by its place. The first pattern that fits counts.
_KEYS = {
    "pricing": f"{_COMMON} split cv matrix refit sample premium shock",
    "forecast": f"{_COMMON} horizon backtest",
    "shock": f"{_COMMON} baseline windows holidays controls normal_band",
    "*.models.params*": None,
    "*.tuning": "trials timeout storage",
    "*.models": "estimator label params tune",
    "pricing.data": "path format member period exposure claims cost benefits claims_file factors "
    "count cells insured_value controls index cap rare_level max_set_aside",
    "pricing.data.exposure": "start end inclusive month cut since until",
    "pricing.data.benefits.*": "claims cost",
    "pricing.data.factors.*": "kind bands born at",
    "pricing.data.claims_file": "path cost id date benefit member period keep_duplicates format",
    "pricing.split": "column test fraction from_period",
    "pricing.cv": "folds rolling",
    "pricing.matrix": "by",
    "pricing.premium": "base_period target_period frequency_factors severity_factors exposure "
    "margin commission expenses profit cost_sharing current",
    "pricing.premium.margin": "confidence method",
    "pricing.premium.cost_sharing": "deductible copay limit",
    "pricing.premium.current": "path value scale format",
    "pricing.shock": "experiment effects by",
    "forecast.data": "path series time value format",
    "forecast.backtest": "origins",
    "shock.data": "path series time value format claims_file members contracts",
    "shock.data.claims_file": "path date cost id member format",
    "shock.data.members": "path member period format",
    "shock.data.contracts": "path time value series format",
    "shock.baseline": "until holdout",
    "*.format": _FORMAT,
}


def as_begun(settings: Experiment, journal: Journal) -> Experiment:
    """Give the experiment as the journal's run meant it, and note what today's runs note."""
    digest = journal.recall("experiment")
    if digest is None:
        return settings
    if journal.recall("settings") is None:
        trials = _budget(digest, settings)
        if trials is None:
            raise InputError(
                f"--resume: the experiment {settings.name!r} has changed since the run began. "
                "Run again without --resume."
            )
        tuning = settings.tuning.model_copy(update={"trials": trials})
        resuming.note_settings(journal, settings.model_copy(update={"tuning": tuning}))
        if not (isinstance(settings, PricingExperiment) and settings.shock):
            journal.keep("inputs", journal.recall("data"))
    return settings.keying_by_factors() if isinstance(settings, PricingExperiment) else settings


def check_corrected_data(journal: Journal, tags: Mapping[str, str]) -> None:
    """Refuse other rows than the release had after a shock's correction."""
    resuming.check_same_data(journal.recall("data"), tags.get("data_fingerprint"))


def _budget(digest: str, settings: Experiment) -> int | None:
    """Find the number of trials, up to its own, with which this experiment had that digest."""
    whole = resolved(settings)
    given = resolved(settings, defaults=False)
    if as_released(given, whole["task"]) != given:
        return None
    document = as_released(whole, whole["task"])
    for trials in range(document["tuning"]["trials"], 0, -1):
        document["tuning"]["trials"] = trials
        if hashlib.sha256(json.dumps(document).encode()).hexdigest() == digest:
            return trials
    return None


def as_released(value: Any, place: str) -> Any:
    """Give `value` with only the keys that the release had at `place`, in their order."""
    if isinstance(value, list):
        return [as_released(each, place) for each in value]
    if not isinstance(value, Mapping):
        return value
    known = next((keys for pattern, keys in _KEYS.items() if fnmatchcase(place, pattern)), None)
    keys = [key for key in known.split() if key in value] if known else value
    return {key: as_released(value[key], f"{place}.{key}") for key in keys}
