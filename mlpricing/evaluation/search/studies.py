"""The searches that a journal holds, and the same as Optuna's studies."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    distribution_to_json,
    json_to_distribution,
)
from optuna.trial import FrozenTrial, TrialState

from mlpricing.evaluation.search.journal import Journal
from mlpricing.models.trial import Trial

STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED, "failed": TrialState.FAIL}


@dataclass(frozen=True)
class SearchLog:
    """One search in a journal. Its name is the model's label, with a benefit or an origin."""

    journal: Journal
    name: str

    @property
    def label(self) -> str:
        return label_of(self.name)

    def trials(self) -> list[Trial]:
        """The finished trials, in order. A batch is kept under its first trial's number."""
        found: list[Trial] = []
        while batch := self.journal.recall(f"search/{self.name}/{len(found)}"):
            found += [Trial(**record) for record in batch]
        return found

    def add(self, trials: Sequence[Trial]) -> list[Trial]:
        """Keep a batch, and return it as `trials` will."""
        records = [dataclasses.asdict(trial) for trial in trials]
        kept = self.journal.keep(f"search/{self.name}/{trials[0].number}", records)
        return [Trial(**record) for record in kept]

    def clear(self) -> None:
        for key in self.journal.names():
            if key.rpartition("/")[0] == f"search/{self.name}":
                self.journal.forget(key)

    def note_space(self, space: Mapping[str, BaseDistribution]) -> None:
        written = {key: distribution_to_json(of) for key, of in space.items()}
        if self.journal.recall(f"space/{self.name}") != written:
            self.journal.keep(f"space/{self.name}", written)

    def space(self) -> dict[str, BaseDistribution]:
        """The space that was searched. The first release noted none: there, the values tried."""
        if (written := self.journal.recall(f"space/{self.name}")) is None:
            return choices_of([trial.params for trial in self.trials()])
        return {key: json_to_distribution(text) for key, text in written.items()}

    def study(self) -> optuna.Study:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study, space = optuna.create_study(study_name=self.name), self.space()
        study.add_trials([frozen(trial, space) for trial in self.trials()])
        return study


def searches_in(journal: Journal) -> list[SearchLog]:
    firsts = (key for key in journal.names() if key.startswith("search/") and key.endswith("/0"))
    return [SearchLog(journal, key.removeprefix("search/").removesuffix("/0")) for key in firsts]


def label_of(search: str) -> str:
    """The label in `LABEL (benefit)` or `LABEL/origin`. A label has no bracket and no slash."""
    return search.partition(" (")[0].partition("/")[0]


def choices_of(tried: Sequence[Mapping[str, Any]]) -> dict[str, BaseDistribution]:
    values: dict[str, dict[str, Any]] = {}
    for params in tried:
        for key, value in params.items():
            values.setdefault(key, {}).setdefault(json.dumps(value, default=str), value)
    return {key: CategoricalDistribution(list(own.values())) for key, own in values.items()}


def frozen(trial: Trial, space: Mapping[str, BaseDistribution]) -> FrozenTrial:
    """The trial as Optuna keeps it, with those of its parameters that lie in `space`."""
    params = {
        k: value for k, value in trial.params.items() if k in space and holds(space[k], value)
    }
    return optuna.trial.create_trial(
        state=STATES[trial.state],
        value=trial.value if trial.state == "complete" else None,
        params=params,
        distributions={key: space[key] for key in params},
        user_attrs=dict(trial.metrics),
        intermediate_values=dict(enumerate(trial.fold_values)),
    )


def holds(of: BaseDistribution, value: Any) -> bool:
    """Whether `of` could draw `value`. Optuna says so in public only by refusing such a trial."""
    with contextlib.suppress(ValueError, TypeError):
        optuna.trial.create_trial(value=0.0, params={"x": value}, distributions={"x": of})
        return True
    return False
