"""Taking up earlier work: what of it still holds, and when a run may not go on at all."""

import json
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlpricing.config.experiment import Experiment
from mlpricing.errors import InputError
from mlpricing.evaluation.search.journal import FINISHED, JOURNAL, Journal
from mlpricing.evaluation.search.studies import SearchLog, label_of
from mlpricing.models.trial import Trial
from mlpricing.progress import say
from mlpricing.report.output import make_parent
from mlpricing.runs.fingerprint import (
    COSMETIC,
    NOT_SCORED,
    UNLISTED,
    Fingerprint,
    given_keys,
    is_under,
)
from mlpricing.tasks.base import BACKTEST

_BUDGET = ("tuning.trials", "tuning.timeout")
_STORAGE = ("tuning.storage", "tuning.study")
# The journal's entries of one model: its searches, a forecaster's fits, a pricing model's fits.
_SEARCHES = ("search", "space")
_FORECASTS = ("fit",)
_FITS = ("kept",)
# Its entries that stand for the run as a whole.
_OF_THE_RUN = ("attempt", "run_id", "scores")
_AFRESH = "Run again without --resume."


@contextmanager
def unfinished(out: Path, resume: bool) -> Iterator[tuple[Path, Journal]]:
    """A folder to write in and the run's journal, kept beside `out` until the run ends well."""
    from filelock import FileLock, Timeout

    state = out.with_name(f".{out.name}.unfinished")
    make_parent(state / JOURNAL)
    try:
        lock = FileLock(state / "lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"--out {out}: another run is writing to this folder") from None
    with lock:
        path, staged = state / JOURNAL, state / "out"
        if resume and not path.exists() and (out / JOURNAL).exists():
            shutil.copy(out / JOURNAL, path)
            Journal(path).keep(FINISHED, True)
        if resume:
            found = path.exists()
            say("Resuming from the finished trials" if found else "Nothing to resume: starting")
        shutil.rmtree(staged, ignore_errors=True)
        staged.mkdir()
        try:
            yield staged, Journal(path, resume)
            path.unlink()
        finally:
            shutil.rmtree(staged if path.exists() else state, ignore_errors=True)


def check_grid(journal: Journal, swept: Mapping[str, Any]) -> None:
    """Refuse an unfinished run of another sweep. A single experiment has none."""
    kept = journal.recall("grid") or {}
    if journal.names() and not journal.has_finished and kept != json.loads(json.dumps(swept)):
        raise InputError(f"--resume: `sweep` has changed since the run began. {_AFRESH}")


def check_experiment(journal: Journal, settings: Experiment) -> None:
    """Refuse to finish a run as another experiment. Its budget may grow."""
    kept = journal.recall("settings")
    if kept is None or journal.has_finished:
        return
    changed = f"--resume: the experiment {settings.name!r} has changed since the run began"
    others = [key for key in _changed_keys(journal, settings) if not is_under(key, _BUDGET)]
    if others:
        raise InputError(f"{changed}, in {', '.join(others[:5])}. {_AFRESH}")
    if settings.tuning.trials < kept["trials"]:
        raise InputError(
            f"{changed}: tuning.trials may only grow, and was {kept['trials']}. {_AFRESH}"
        )


def check_inputs(journal: Journal, fingerprint: Fingerprint) -> None:
    """Refuse to finish a run on other rows, or with other code."""
    if journal.has_finished:
        return
    check_same_data(journal.recall("inputs"), fingerprint.rows)
    # Earlier releases noted no code.
    kept = journal.recall("code") or fingerprint.code
    if edited := [label for label in kept if label and kept[label] != fingerprint.code.get(label)]:
        raise InputError(
            f"--resume: the code of {', '.join(edited)} has changed since the run began. {_AFRESH}"
        )


def check_same_data(kept: str | None, fingerprint: str | None) -> None:
    if kept not in (None, fingerprint):
        raise InputError(f"--resume: the data has changed since the run began. {_AFRESH}")


def note_settings(journal: Journal, settings: Experiment) -> None:
    journal.keep("settings", {"keys": given_keys(settings), "trials": settings.tuning.trials})


def take_up(journal: Journal, fingerprint: Fingerprint) -> None:
    """Forget what no longer holds, and note what the run is of. Bad input has left no trace."""
    if journal.recall("settings") is not None:
        _forget_outdated(journal, fingerprint)
    note_settings(journal, fingerprint.settings)
    journal.keep("inputs", fingerprint.rows)
    journal.keep("code", fingerprint.code)
    journal.keep("models", fingerprint.models)


def _forget_outdated(journal: Journal, fingerprint: Fingerprint) -> None:
    settings = fingerprint.settings
    changed = _changed_keys(journal, settings)
    same_rows = journal.recall("inputs") in (None, fingerprint.rows)
    now = fingerprint.models
    before = journal.recall("models") or _models_of_a_release(journal, fingerprint)
    if not changed and before == now:
        return
    if not same_rows:
        say("The data has changed, so no model is kept")
    elif before[UNLISTED] != now[UNLISTED]:
        scored = [key for key in changed if not is_under(key, NOT_SCORED)]
        say(f"No model is kept, after a change of {', '.join(scored[:5]) or 'what all rest on'}")

    # What a change of `tuning` outdates for every model. Kept fits know their own trials.
    tuning = [key for key in changed if is_under(key, ["tuning"]) and key not in _STORAGE]
    outdated = list(_FORECASTS) if tuning else []
    fewer = settings.tuning.trials < journal.recall("settings")["trials"]
    if fewer or set(tuning) - set(_BUDGET):
        outdated += _SEARCHES
    for key in journal.names():
        # A backtest's first origin has searches and fits of its own.
        kind, _, rest = re.sub(rf"^{BACKTEST}/[^/]*/", "", key).partition("/")
        label = label_of(rest)
        is_changed = before.get(label, before[UNLISTED]) != now.get(label, now[UNLISTED])
        is_of_a_model = kind in (*_SEARCHES, *_FORECASTS, *_FITS)
        if key in _OF_THE_RUN or kind in outdated or (is_of_a_model and is_changed):
            journal.forget(key)
            if kind in _SEARCHES:
                # The stored study holds the trials that are forgotten here.
                journal.forget("study")


def _models_of_a_release(journal: Journal, fingerprint: Fingerprint) -> dict[str, str]:
    """Stand in for the digests by model, which earlier releases did not note."""
    changed = _changed_keys(journal, fingerprint.settings)
    unscored = [section for section in NOT_SCORED if section != "models"]
    keys = journal.recall("settings")["keys"]
    holds = (
        journal.recall("inputs") in (None, fingerprint.rows)
        and all(is_under(key, unscored) and key != "premium.base_period" for key in changed)
        # Once it has finished, nothing refuses a change in its linked shock.
        and not (journal.has_finished and "shock.experiment" in keys)
    )
    return fingerprint.models if holds else {UNLISTED: "unknown"}


def _changed_keys(journal: Journal, settings: Experiment) -> list[str]:
    kept = journal.recall("settings")["keys"]
    now = given_keys(settings)
    changed = (key for key in {*kept, *now} if kept.get(key) != now.get(key))
    return sorted(key for key in changed if not is_under(key, COSMETIC))


def adopt(journal: Journal, searches: Mapping[str, Sequence[Trial]]) -> None:
    """Take trials that another run finished, where they are more than the journal's own."""
    for name, trials in searches.items():
        log = SearchLog(journal, name)
        if len(trials) > len(log.trials()):
            log.clear()
            log.add(trials)
            say(f"{name}: continuing from {len(trials):,} earlier trials")
