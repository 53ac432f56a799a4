"""Optuna, asked and told in batches of a fixed size, so that workers do not change the result."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import TrialState

from mlpricing.config.tuning import Tuning
from mlpricing.errors import RunError, redact
from mlpricing.evaluation.execution.journal import Journal
from mlpricing.models.trial import Trial

BATCH = 4
_CANDIDATES_IN_A_BATCH = 12
# A trial goes on when its first fold is as good as this share of the complete trials' were.
_PERCENT_TO_GO_ON = 35
_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}

# Takes a trial's position in the batch and its loss on the first fold; says whether to stop it.
Prune = Callable[[int, float], bool]
RunBatch = Callable[[list[Trial], Prune], list[Trial]]


def search(
    name: str,
    space: Mapping[str, BaseDistribution],
    run_batch: RunBatch,
    tuning: Tuning,
    seed: int,
    *,
    first: Sequence[Mapping[str, Any]] = (),
    candidates: Sequence[Mapping[str, Any]] = (),
    journal: Journal | None = None,
    advance: Callable[[int], None] = lambda steps: None,
    study_prefix: str = "",
) -> list[Trial]:
    """Try `first`, then what TPE draws from `space`; or else try exactly the `candidates`.

    `run_batch` gets trials that hold only numbers and parameters, and returns them finished.
    Batches found in the journal are told to Optuna again without being run.
    """
    journal = Journal() if journal is None else journal
    study = _study(f"{study_prefix}{name}", tuning, seed)
    if candidates:
        keys = dict.fromkeys(key for candidate in candidates for key in candidate)
        space = {
            key: CategoricalDistribution(list(dict.fromkeys(each[key] for each in candidates)))
            for key in keys
        }
    for params in candidates or first:
        study.enqueue_trial({key: value for key, value in params.items() if key in space})
    total = len(candidates) or tuning.trials
    size = _CANDIDATES_IN_A_BATCH if candidates else BATCH
    trials: list[Trial] = []
    start = time.monotonic()
    while len(trials) < total:
        key = f"search/{name}/{len(trials)}"
        kept = journal.recall(key)
        late = tuning.timeout is not None and time.monotonic() - start > tuning.timeout
        if kept is None and late and any(trial.state == "complete" for trial in trials):
            break
        asked = [study.ask(dict(space)) for _ in range(min(size, total - len(trials)))]
        if kept is None:
            batch = [Trial(each.number, dict(each.params)) for each in asked]
            prune = _pruner(asked) if not candidates else lambda position, value: False
            kept = journal.keep(key, [dataclasses.asdict(each) for each in run_batch(batch, prune)])
        else:
            for each, record in zip(asked, kept, strict=True):
                if record["fold_values"] and not candidates:
                    each.report(record["fold_values"][0], step=0)
        for each, record in zip(asked, kept, strict=True):
            trial = Trial(**record)
            for metric, value in trial.metrics.items():
                each.set_user_attr(metric, value)
            study.tell(
                each, trial.value if trial.state == "complete" else None, _STATES[trial.state]
            )
            trials.append(trial)
        advance(len(asked))
    return trials


def _pruner(asked: Sequence[optuna.Trial]) -> Prune:
    def prune(position: int, value: float) -> bool:
        asked[position].report(value, step=0)
        return bool(asked[position].should_prune())

    return prune


def _study(name: str, tuning: Tuning, seed: int) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    storage = open_storage(tuning.storage) if tuning.storage else None
    # A resumed run tells its finished trials again, which restores the sampler's state too.
    if storage and name in optuna.get_all_study_names(storage):
        optuna.delete_study(study_name=name, storage=storage)
    return optuna.create_study(
        study_name=name,
        storage=storage,
        sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=2 * BATCH),
        pruner=optuna.pruners.PercentilePruner(_PERCENT_TO_GO_ON, n_startup_trials=BATCH),
    )


def open_storage(uri: str) -> optuna.storages.BaseStorage:
    try:
        return optuna.storages.RDBStorage(uri)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise RunError(redact(f"tuning.storage: cannot open {uri}: {cause}")) from None
