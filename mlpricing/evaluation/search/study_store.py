"""The database of `tuning.storage`: it gets each trial as it ends, and gives back earlier ones."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import optuna

from mlpricing.errors import InputError, RunError, redact
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.search.studies import SearchLog, frozen, label_of
from mlpricing.models.trial import Trial
from mlpricing.progress import warn

# What a study's trials were scored on; and each trial's whole record, which Optuna has no room for.
_BASIS = "mlpricing.basis"
_CODE = "mlpricing.code"
_RECORD = "mlpricing.trial"


class StudyStore:
    """The studies named `prefix` + a search's name.

    By label, `bases` has a digest of the keys and rows that decide the value of that model's
    trials, and `code` one of the user's code behind it.
    """

    def __init__(
        self,
        uri: str,
        prefix: str,
        bases: Mapping[str, str],
        code: Mapping[str, str],
        journal: Journal,
    ) -> None:
        self._uri = uri
        self._prefix = prefix
        self._bases = bases
        self._code = code
        self._journal = journal
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with self._reaching("open"):
            self._storage = optuna.storages.RDBStorage(uri)

    def earlier(self) -> dict[str, list[Trial]]:
        """The stored trials of each search. Those that were scored otherwise are refused."""
        found = {}
        with self._reaching("read"):
            for name in optuna.get_all_study_names(self._storage):
                search = name.removeprefix(self._prefix)
                if name.startswith(self._prefix) and label_of(search) in self._bases:
                    found[search] = self._trials(name, label_of(search))
        return found

    def follow(self, search: str, trials: Sequence[Trial]) -> None:
        with self._reaching("write to"):
            study = optuna.create_study(
                study_name=self._prefix + search, storage=self._storage, load_if_exists=True
            )
            stored = study.get_trials(deepcopy=False)
            if not all(trial.state.is_finished() for trial in stored):
                # Release 0.1.0 also stored trials that never ended. The journal has all that did.
                optuna.delete_study(study_name=study.study_name, storage=self._storage)
                return self.follow(search, trials)
            if not stored:
                study.set_user_attr(_BASIS, self._bases[label_of(search)])
            if _CODE not in study.user_attrs:
                study.set_user_attr(_CODE, self._code[label_of(search)])
            space = SearchLog(self._journal, search).space()
            for trial in (trial for trial in trials if trial.number >= len(stored)):
                kept = frozen(trial, space)
                kept.system_attrs[_RECORD] = json.dumps(dataclasses.asdict(trial))
                study.add_trial(kept)

    def _trials(self, name: str, label: str) -> list[Trial]:
        study = optuna.load_study(study_name=name, storage=self._storage)
        records = [trial.system_attrs.get(_RECORD) for trial in study.trials]
        trials = [Trial(**json.loads(record)) for record in records if record]
        if [trial.number for trial in trials] != list(range(len(records))):
            raise InputError(
                f"tuning.study: {name!r} has trials without their folds' figures, from release "
                "0.1.0 or another program. Continue its run with --resume, or name another study."
            )
        if trials and study.user_attrs.get(_BASIS) != self._bases[label]:
            raise InputError(
                f"tuning.study: the trials of {name!r} were scored on other data, folds or "
                "settings, so they do not compare with new ones. Name another study."
            )
        code = study.user_attrs.get(_CODE)
        if trials and code is None and self._code[label]:
            warn(
                f"tuning.study: {name!r} does not say which code scored its trials. If the code "
                f"of {label} has changed since, name another study."
            )
        elif trials and code not in (None, self._code[label]):
            raise InputError(
                f"tuning.study: the code of {label} has changed since the trials of {name!r} were "
                "scored, so they do not compare with new ones. Name another study."
            )
        return trials

    @contextmanager
    def _reaching(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise RunError(redact(f"tuning.storage: cannot {verb} {self._uri}: {cause}")) from None
