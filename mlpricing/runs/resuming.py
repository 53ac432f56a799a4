"""Taking up earlier work, and refusing to when the experiment or its data has changed."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlpricing.config.document import dotted
from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import resolved
from mlpricing.errors import InputError
from mlpricing.evaluation.search.journal import JOURNAL, Journal
from mlpricing.evaluation.search.studies import SearchLog
from mlpricing.models.trial import Trial
from mlpricing.progress import say
from mlpricing.report.output import make_parent
from mlpricing.tasks import task_of

_BUDGET = {"tuning.trials", "tuning.timeout"}
# What holds when a run goes on with a larger budget. Its fits and its MLflow run do not.
_KEPT_WITH_MORE_TRIALS = ("search/", "space/", "linked/", "study", "data", "experiment")
# Keys that change no trial's value. The data's fingerprint stands for its path.
_NOT_SCORED = ("name", "tuning", "models", "refit", "premium", "data.path")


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
    """Refuse a journal of another sweep. A single experiment has none."""
    if journal.names() and (journal.recall("grid") or {}) != json.loads(json.dumps(swept)):
        raise InputError(
            "--resume: `sweep` has changed since the run began. Run again without --resume."
        )


def check_experiment(journal: Journal, settings: Experiment) -> bool:
    """Refuse an experiment other than the journal's. Whether its budget has changed, as it may."""
    kept = journal.recall("settings")
    if kept is None:
        return False
    now = _given(settings)
    changed = {key for key in {*kept["keys"], *now} if kept["keys"].get(key) != now.get(key)}
    trials = kept["trials"]
    if others := sorted(changed - _BUDGET):
        where = f", in {', '.join(others[:5])}"
        raise InputError(
            f"--resume: the experiment {settings.name!r} has changed since the run began{where}. "
            "Run again without --resume."
        )
    if settings.tuning.trials < trials:
        raise InputError(
            f"--resume: the experiment {settings.name!r} has changed since the run began: "
            f"tuning.trials may only grow, and was {trials}. Run again without --resume."
        )
    return bool(changed) or settings.tuning.trials > trials


def check_data(journal: Journal, fingerprint: str) -> None:
    check_same_data(journal.recall("inputs"), fingerprint)


def check_same_data(kept: str | None, fingerprint: str | None) -> None:
    if kept not in (None, fingerprint):
        raise InputError(
            "--resume: the data has changed since the run began. Run again without --resume."
        )


def note_settings(journal: Journal, settings: Experiment) -> None:
    journal.keep("settings", {"keys": _given(settings), "trials": settings.tuning.trials})


def take_up(journal: Journal, settings: Experiment, fingerprint: str) -> None:
    """Note what the run is of. Until now, bad input has left no trace."""
    if check_experiment(journal, settings):
        for key in journal.names():
            if not key.startswith(_KEPT_WITH_MORE_TRIALS):
                journal.forget(key)
    note_settings(journal, settings)
    journal.keep("inputs", fingerprint)


def trial_bases(settings: Experiment, data: Any) -> dict[str, str]:
    """By label, a digest of everything that decides the value of that model's trials on `data`."""
    keys = _given(settings)
    shared = {
        key: value
        for key, value in keys.items()
        if not any(f"{key}.".startswith(f"{other}.") for other in _NOT_SCORED)
    }
    base_period = keys.get("premium.base_period")
    return {
        model["label"]: _digest([data, shared, base_period, model])
        for model in resolved(settings)["models"]
    }


def adopt(journal: Journal, searches: Mapping[str, Sequence[Trial]]) -> None:
    """Take trials that another run finished, where they are more than the journal's own."""
    for name, trials in searches.items():
        log = SearchLog(journal, name)
        if len(trials) > len(log.trials()):
            log.clear()
            log.add(trials)
            say(f"{name}: continuing from {len(trials):,} earlier trials")


def _given(settings: Experiment) -> dict[str, Any]:
    """Without defaults, so that a key which a later release adds is no change."""
    keys = json.loads(json.dumps(dotted(resolved(settings, defaults=False))))
    # Stored studies of every task have this key in their digest.
    keys |= {"matrix.by": None, **task_of(settings).implied}
    return {key: _wherever(value) for key, value in keys.items()}


def _wherever(value: Any) -> Any:
    """A file by its name alone, so that a project may move. Fingerprints tell its content."""
    if isinstance(value, list):
        return list(map(_wherever, value))
    is_file = isinstance(value, str) and Path(value).is_absolute() and Path(value).suffix
    return Path(value).name if is_file else value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
