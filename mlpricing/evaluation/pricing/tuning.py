"""Tuning a pricing estimator by cross-validation, with the trials' folds as jobs."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone

from mlpricing import __version__
from mlpricing.config.experiment import ModelSpec
from mlpricing.config.metric import DEFAULT_METRIC, Metric
from mlpricing.config.tuning import Tuning
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.pricing import kept_fits
from mlpricing.evaluation.pricing.entrants import space_of
from mlpricing.evaluation.pricing.fitting import Fits, fit_everywhere
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.search.batches import Prune, search
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.search.studies import SearchLog
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.models.base import PricingEstimator
from mlpricing.models.metrics import cell_mse, mean_scores
from mlpricing.models.trial import Trial, best_trial
from mlpricing.progress import collecting, say, track, unwarned, warn
from mlpricing.scoring.forms.base import checked

# An estimator, a benefit and a fold.
_Job = tuple[PricingEstimator, str, int | None]


@dataclass(frozen=True)
class _Answer:
    seconds: float
    scores: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    reason: str = ""


@dataclass(frozen=True)
class Tuner:
    folding: FoldedCells
    executor: Executor
    tuning: Tuning
    seed: int
    journal: Journal

    def tune(
        self, name: str, spec: ModelSpec, estimator: PricingEstimator, benefit: str
    ) -> tuple[PricingEstimator, list[Trial]]:
        """The estimator with its best parameters, and the trials."""
        sample = self.folding.whole(estimator, benefit)
        space = space_of(spec, estimator, sample)
        candidates = space.candidates
        if not space.distributions and not candidates:
            return estimator, []

        def run_batch(batch: list[Trial], prune: Prune) -> list[Trial]:
            variants = [clone(estimator).set_params(**trial.params) for trial in batch]
            return self._run(batch, variants, benefit, None if candidates else prune)

        total = len(candidates) or self.tuning.trials
        is_over = len(SearchLog(self.journal, name).trials()) >= total
        bar = nullcontext(lambda steps: None) if is_over else track(f"Tuning {name}", total)
        with bar as advance:
            trials = search(
                name,
                space.distributions,
                run_batch,
                self.tuning,
                self.seed,
                first=space.first,
                candidates=candidates,
                journal=self.journal,
                advance=advance,
            )
        failed = [trial for trial in trials if trial.state == "failed"]
        if not any(trial.state == "complete" for trial in trials):
            if pruned := len(trials) - len(failed):
                raise InputError(
                    f"tuning.pruner: it stopped all {pruned} trials of {name} that did not fail, "
                    "so none has a score. Loosen it, or set `pruner: none`."
                )
            raise RunError(f"{name}: every trial failed. The first: {failed[0].reason}")
        if failed:
            warn(f"{name}: {len(failed)} of {len(trials)} trials failed. First: {failed[0].reason}")
        own = estimator.search_space(sample)
        further = [] if candidates else [key for key in spec.search if key not in own]
        return self._settled(estimator, trials, further), trials

    def fit(
        self,
        name: str,
        estimator: PricingEstimator,
        benefit: str,
        trials: Sequence[Trial],
        peers: Mapping[str, Fits],
    ) -> Fits:
        """Fit the tuned estimator everywhere, unless the journal has these very fits."""
        key = f"kept/{name}"
        # The run forgets the entry when the model's keys, rows or code change.
        basis = {
            "version": __version__,
            # Another model may have added a column to the codes, or made one finer.
            "factors": hashlib.sha256(repr(self.folding.cells.factors).encode()).hexdigest(),
            "trials": [[trial.state, trial.value] for trial in trials],
            # A fit's seconds tell it from any other fit.
            "peers": {label: fits.whole.seconds for label, fits in peers.items()},
        }
        kept = self.journal.recall(key)
        is_same = kept and json.dumps(kept["basis"]) == json.dumps(basis)
        if is_same and (fits := kept_fits.from_record(kept["fits"], self.folding, benefit)):
            say(f"Kept {name}: nothing that it rests on has changed")
            for text in kept["warnings"]:
                warn(text)
            return fits
        for peer in peers.values():
            kept_fits.restore_training_prices(peer, self.folding, benefit)
        with collecting() as warned:
            fits = fit_everywhere(self.executor, self.folding, estimator, benefit, trials, peers)
        if self.journal.is_on_disk and (record := kept_fits.as_record(fits)):
            self.journal.keep(key, {"basis": basis, "fits": record, "warnings": warned})
        return fits

    def _settled(
        self, estimator: PricingEstimator, trials: Sequence[Trial], further: Collection[str]
    ) -> PricingEstimator:
        """An estimator's own choice knows neither another metric nor `further` parameters."""
        if further or self.folding.metric.name != DEFAULT_METRIC:
            best = best_trial(trials)
            estimator = clone(estimator).set_params(**{key: best.params[key] for key in further})
            known = {key: value for key, value in best.params.items() if key not in further}
            trials = [dataclasses.replace(best, params=known)]
        return clone(estimator).set_params(**estimator.settle(trials))

    def _run(
        self,
        batch: Sequence[Trial],
        variants: Sequence[PricingEstimator],
        benefit: str,
        prune: Prune | None,
    ) -> list[Trial]:
        """The folds that `prune` judges run one by one. Without it, each trial is also assessed."""
        answers: list[dict[int | None, _Answer]] = [{} for _ in batch]

        def run(positions: Sequence[int], folds: Sequence[int]) -> None:
            places = [(position, fold) for fold in folds for position in positions]
            jobs = [(variants[position], benefit, fold) for position, fold in places]
            done = self.executor.map(_attempt, jobs, self.folding, variants[0].suits_threads)
            for (position, fold), answer in zip(places, done, strict=True):
                answers[position][fold] = answer

        metric = self.folding.metric
        folds = range(self.folding.count)
        going = list(range(len(batch)))
        if not prune:
            # A candidate's folds may start from its whole fit, so one worker does them all.
            steps = [None, *folds]
            jobs = [[(variant, benefit, step) for step in steps] for variant in variants]
            done = self.executor.map(_attempts, jobs, self.folding, variants[0].suits_threads)
            answers = [dict(zip(steps, own, strict=True)) for own in done]
        else:
            # Workers that would stand idle run ahead. What they do for a stopped trial is dropped.
            ahead = self.executor.workers >= 3 * len(batch)
            judged = folds[: prune.rounds]
            if ahead:
                run(going, folds)
            for fold in judged:
                if not ahead:
                    run(going, [fold])
                for at in list(going):
                    answer = answers[at][fold]
                    is_last = fold == folds[-1]
                    if answer.reason or (prune(at, _loss(answer, metric)) and not is_last):
                        going.remove(at)
                        answers[at] = {done: answers[at][done] for done in folds[: fold + 1]}
            if not ahead:
                run(going, folds[len(judged) :])
        return [
            _finished(trial, answers[at], benefit, at in going, metric)
            for at, trial in enumerate(batch)
        ]


def _loss(answer: _Answer, metric: Metric) -> float:
    return metric.loss(answer.scores[metric.name])


def _finished(
    trial: Trial, answers: dict[int | None, _Answer], benefit: str, whole: bool, metric: Metric
) -> Trial:
    trial = dataclasses.replace(
        trial, benefit=benefit, seconds=sum(answer.seconds for answer in answers.values())
    )
    if reasons := [answer.reason for answer in answers.values() if answer.reason]:
        return dataclasses.replace(trial, state="failed", reason=reasons[0])
    notes = answers[None].notes if None in answers else {}
    folds = [answer for fold, answer in answers.items() if fold is not None]
    metrics = mean_scores([answer.scores for answer in folds]) if whole else {}
    metrics |= {name: float(value) for name, value in notes.items() if isinstance(value, Real)}
    return dataclasses.replace(
        trial,
        state="complete" if whole else "pruned",
        value=metric.loss(metrics[metric.name]) if whole else None,
        metrics=metrics,
        fold_values=[_loss(answer, metric) for answer in folds],
        fold_notes=[answer.notes for answer in folds],
        notes=notes,
    )


def _attempts(folding: FoldedCells, jobs: Sequence[_Job]) -> list[_Answer]:
    return [_attempt(folding, job) for job in jobs]


def _attempt(folding: FoldedCells, job: _Job) -> _Answer:
    """One fold of a trial or, without a fold, its assessment. A failure is only this trial's."""
    estimator, benefit, fold = job
    start = time.perf_counter()
    try:
        with unwarned():
            if fold is None:
                notes = estimator.assess(folding.whole(estimator, benefit))
                return _Answer(time.perf_counter() - start, notes=notes)
            train, held = folding.fold(estimator, benefit, 0, fold)
            found = estimator.evaluate(train, held)
        rates = checked((found.frequency, found.severity), len(held))
        scores = folding.score(held, rates, estimator.premium_only)
        scores["mse"] = cell_mse(held, rates.premium, folding.groups[held.index])
        if np.isnan(scores["mae"]):
            del scores["mae"]
        return _Answer(time.perf_counter() - start, scores, found.notes)
    except Exception as error:
        return _Answer(time.perf_counter() - start, reason=f"{type(error).__name__}: {error}")
