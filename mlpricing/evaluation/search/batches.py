"""Optuna, asked and told in batches of a fixed size, so that workers do not change the result."""

import contextlib
import json
import math
import random
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution

from mlpricing import limits
from mlpricing.config.tuning import Sampler, Tuning
from mlpricing.evaluation.search.algorithms import (
    Space,
    every_combination,
    new_study,
    warn_if_only_random,
)
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.search.studies import STATES, SearchLog, choices_of, frozen, label_of
from mlpricing.models.trial import Trial
from mlpricing.progress import warn
from mlpricing.scoring.storage import plain

_CANDIDATES_IN_A_BATCH = 12


class Prune:
    """Takes a trial's place in the batch and its loss on the next fold; says whether to stop it.

    It is to be asked after each of the first `rounds` folds, for the trials that still run.
    """

    def __init__(self, asked: Sequence[optuna.Trial], tuning: Tuning | None) -> None:
        """Without `tuning` it stops nothing."""
        self._asked = asked
        self._losses = [list[float]() for _ in asked]
        self._name = tuning.pruner.name if tuning and tuning.pruner else None
        if tuning is None or self._name == "nop":
            self.rounds = 0
        else:
            self.rounds = limits.FOLDS if self._name else 1

    def __call__(self, position: int, loss: float) -> bool:
        losses = self._losses[position]
        if len(losses) >= self.rounds:
            return False
        losses.append(loss)
        step, score = list(self.reports(losses).items())[-1]
        self._asked[position].report(score, step)
        return bool(self._asked[position].should_prune())

    def reports(self, losses: Sequence[float]) -> dict[int, float]:
        """Give, by step, what the pruner is told of a trial with these losses on its folds."""
        if not self._name:
            return dict(enumerate(losses[: self.rounds]))
        counts = range(1, len(losses[: self.rounds]) + 1)
        # Wilcoxon's test pairs the folds. The others follow a score as it improves with effort.
        if self._name == "wilcoxon":
            return {count: losses[count - 1] for count in counts}
        return {count: statistics.fmean(losses[:count]) for count in counts}


RunBatch = Callable[[list[Trial], Prune], list[Trial]]


def search(
    name: str,
    space: Space,
    run_batch: RunBatch,
    tuning: Tuning,
    seed: int,
    *,
    first: Sequence[Mapping[str, Any]] = (),
    candidates: Sequence[Mapping[str, Any]] = (),
    journal: Journal | None = None,
    advance: Callable[[int], None] = lambda steps: None,
) -> list[Trial]:
    """Try `first`, then what the sampler draws from `space`; or else try exactly the `candidates`.

    `run_batch` gets trials that hold only numbers and parameters, and returns them finished.
    Trials found in the journal are drawn and told again without being run. That restores the
    sampler's state, so that the search ends as an unbroken one would.
    """
    log = SearchLog(Journal() if journal is None else journal, name)
    total = tuning.trials
    size = tuning.batch
    if candidates:
        space, first, tuning = choices_of(candidates), candidates, Tuning(timeout=tuning.timeout)
        total, size = len(candidates), _CANDIDATES_IN_A_BATCH
        if not all(map(_same, log.trials(), candidates)):
            log.clear()
    log.note_space(space)
    if lists := every_combination(space, tuning):
        space, first = lists, ()
        combinations = math.prod(len(of.choices) for of in lists.values())
        if combinations > total:
            warn(
                f"tuning.sampler: {label_of(name)} has {combinations:,} combinations, and "
                f"tuning.trials is {total:,}, so only some are tried, chosen at random. Raise "
                "tuning.trials, or narrow the model's `search`."
            )
        total = min(total, combinations)
    elif not candidates:
        warn_if_only_random(tuning)
    study = new_study(name, space, tuning, seed)
    for params in first:
        study.enqueue_trial({key: value for key, value in params.items() if key in space})

    earlier, trials, start = log.trials(), list[Trial](), time.monotonic()
    while len(trials) < (most := max(total, len(earlier))):
        late = tuning.timeout is not None and time.monotonic() - start > tuning.timeout
        if late and len(trials) >= len(earlier) and any(t.state == "complete" for t in trials):
            break
        asked = _ask(study, space, min(size, most - len(trials)))
        batch = earlier[len(trials) : len(trials) + len(asked)]
        if candidates or all(map(_same, batch, (each.params for each in asked))):
            pruning = None if candidates else tuning
            _report_again(batch, Prune(asked, pruning))
            if fresh := asked[len(batch) :]:
                waiting = [Trial(each.number, dict(each.params)) for each in fresh]
                batch += log.add(run_batch(waiting, Prune(fresh, pruning)))
            _tell(study, asked, batch)
        else:
            batch = earlier[len(trials) :]
            study = _continuing(name, space, tuning, seed + len(earlier), earlier)
            if lists:
                untried = _untried(lists, earlier, tuning.trials - len(earlier), seed)
                total = len(earlier) + len(untried)
                for params in untried:
                    study.enqueue_trial(params)
        trials += batch
        for follower in log.journal.followers:
            follower.follow(name, batch)
        advance(len(batch))
    return trials


def _continuing(
    name: str, space: Space, tuning: Tuning, seed: int, earlier: Sequence[Trial]
) -> optuna.Study:
    """Make a study that learns from the trials of another sampler, as they are."""
    if every_combination(space, tuning):
        # Optuna's exhaustive samplers know only their own trials, so the caller queues the rest.
        tuning = tuning.model_copy(update={"sampler": Sampler(name="random")})
    study = new_study(name, space, tuning, seed)
    for trial in earlier:
        known = frozen(trial, space)
        known.intermediate_values = Prune([], tuning).reports(trial.fold_values)
        study.add_trial(known)
    return study


def _untried(
    lists: Mapping[str, CategoricalDistribution], earlier: Sequence[Trial], most: int, seed: int
) -> list[dict[str, Any]]:
    """List up to `most` of the combinations that no earlier trial had, in a seeded order."""
    count = min(math.prod(len(of.choices) for of in lists.values()), sys.maxsize)
    untried = []
    for number in random.Random(seed).sample(range(count), min(count, most + len(earlier))):
        params = {}
        for key, of in lists.items():
            number, place = divmod(number, len(of.choices))
            params[key] = of.choices[place]
        if not any(_same(trial, params) for trial in earlier):
            untried.append(params)
    return untried[: max(most, 0)]


def _ask(study: optuna.Study, space: Space, count: int) -> list[optuna.Trial]:
    with warnings.catch_warnings():
        # Optuna's advice on its own classes is not for the user of an experiment file.
        warnings.simplefilter("ignore")
        return [study.ask(dict(space)) for _ in range(count)]


def _same(trial: Trial, params: Mapping[str, Any]) -> bool:
    kept = json.loads(json.dumps(dict(params), default=plain))
    return all(key in trial.params and trial.params[key] == value for key, value in kept.items())


def _report_again(trials: Sequence[Trial], prune: Prune) -> None:
    for fold in range(prune.rounds):
        for position, trial in enumerate(trials):
            if fold < len(trial.fold_values):
                prune(position, trial.fold_values[fold])


def _tell(study: optuna.Study, asked: Sequence[optuna.Trial], trials: Sequence[Trial]) -> None:
    for each, trial in zip(asked, trials, strict=True):
        # A sampler that has tried everything would stop `Study.optimize`, and raises outside it.
        with contextlib.suppress(RuntimeError):
            study.tell(
                each, trial.value if trial.state == "complete" else None, STATES[trial.state]
            )
