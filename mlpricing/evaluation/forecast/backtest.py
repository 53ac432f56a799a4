"""Fit forecasters at several origins, each from the values before it and nothing else."""

import base64
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from mlpricing.data.series.carried import known_after
from mlpricing.data.series.panel import Panel
from mlpricing.errors import InputError
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.models.forecasters.base import Forecaster, WindowFit
from mlpricing.models.forecasters.folder import pack, unpack
from mlpricing.models.forecasters.replay import Replay
from mlpricing.progress import warn

_DEFAULT_ORIGINS = 3
_SHORTEST_WINDOW = 3
# Fixed, so that no sum's rounding depends on the number of workers.
_SERIES_IN_A_PIECE = 128
# Windows are studied together up to this many series, which bounds the memory of past forecasts.
_SERIES_AT_ONCE = 512

# An origin, counted in steps known, and a model's label.
Slot = tuple[int, str]


@dataclass(frozen=True)
class FittedForecaster:
    model: Forecaster
    seconds: float


def backtest_origins(panel: Panel, horizon: int, asked: int | None) -> list[int]:
    """How many steps are known at each origin, earliest first."""
    length = panel.length
    possible = (length - _SHORTEST_WINDOW) // horizon
    if length <= _SHORTEST_WINDOW:
        raise InputError(
            f"data: there are only {length} times, and a backtest needs {_SHORTEST_WINDOW + 1}."
        )
    if asked is not None and asked > possible:
        fix = f"Use at most {possible}, or" if possible else "Omit it, or use"
        raise InputError(
            f"backtest.origins: {asked} blocks of {horizon} steps need "
            f"{asked * horizon + _SHORTEST_WINDOW} times, and the data has {length}. "
            f"{fix} a shorter `horizon`."
        )
    if asked is None and length - horizon < max(_SHORTEST_WINDOW, length // 4):
        origin = max(_SHORTEST_WINDOW, length // 2)
        warn(
            f"The data has only {length} times, so the backtest covers {length - origin} of the "
            f"{horizon} steps. Forecasts beyond that are untested."
        )
        return [origin]
    comfortable = (length - max(2 * panel.timeline.season, horizon, 8)) // horizon
    count = asked or min(max(comfortable, 1), _DEFAULT_ORIGINS)
    return [length - block * horizon for block in range(count, 0, -1)]


def fit_windows(
    estimators: Mapping[Slot, Forecaster],
    panel: Panel,
    horizon: int,
    executor: Executor,
    journal: Journal,
    advance: Callable[[int], None] = lambda steps: None,
) -> dict[Slot, FittedForecaster]:
    """Each estimator as `fit` on its origin's window leaves it. The journal keeps those done."""
    origins = sorted({origin for origin, _ in estimators})
    together = max(1, _SERIES_AT_ONCE // len(panel.names))
    fitted = {}
    for first in range(0, len(origins), together):
        windows = {at: known_after(panel, at)[0] for at in origins[first : first + together]}
        slots = [slot for slot in estimators if slot[0] in windows]
        waiting = {slot: estimators[slot] for slot in slots if not journal.recall(_key(slot))}
        studies = _study_parts(waiting, windows, executor, horizon)
        for slot, estimator in waiting.items():
            start, window = time.perf_counter(), windows[slot[0]]
            parts = [studies[slot[0], _identity(part)] for part in estimator.parts() or [estimator]]
            study = parts[0][0]
            if estimator.parts():
                study = estimator.study(window, horizon, [part for part, _ in parts])
            model = clone(estimator).adopt(window, horizon, study)
            seconds = time.perf_counter() - start + sum(seconds for _, seconds in parts)
            arrays = base64.b64encode(pack(model, history=False)).decode()
            journal.keep(_key(slot), {"arrays": arrays, "seconds": seconds})
        for slot in slots:
            kept = journal.recall(_key(slot))
            _, state, widths = unpack(base64.b64decode(kept["arrays"]))
            model = clone(estimators[slot]).restore(windows[slot[0]], state, widths)
            fitted[slot] = FittedForecaster(model, kept["seconds"])
        advance(len(slots))
    return fitted


def _study_parts(
    estimators: Mapping[Slot, Forecaster],
    windows: Mapping[int, Panel],
    executor: Executor,
    horizon: int,
) -> dict[tuple[int, str], tuple[WindowFit, float]]:
    """One study, and its seconds, for each distinct estimator and window, however many use it."""
    distinct = {
        (origin, _identity(part)): part
        for (origin, _), estimator in estimators.items()
        for part in estimator.parts() or [estimator]
    }
    keys, pieces = [], []
    for key, part in distinct.items():
        count = len(windows[key[0]].names)
        size = _SERIES_IN_A_PIECE if part.per_series else count
        for first in range(0, count, size):
            keys.append(key)
            pieces.append((part, key[0], range(first, min(first + size, count))))
    results: dict[tuple[int, str], list[tuple[WindowFit, float]]] = {key: [] for key in distinct}
    shared = windows, horizon
    for key, result in zip(keys, executor.map(_study_piece, pieces, shared), strict=True):
        results[key].append(result)
    return {
        key: (_join([study for study, _ in done]), sum(seconds for _, seconds in done))
        for key, done in results.items()
    }


def _study_piece(
    shared: tuple[Mapping[int, Panel], int], piece: tuple[Forecaster, int, range]
) -> tuple[WindowFit, float]:
    (windows, horizon), (estimator, origin, rows) = shared, piece
    start = time.perf_counter()
    study = estimator.study(windows[origin].select(rows), horizon)
    return study, time.perf_counter() - start


def _join(studies: Sequence[WindowFit]) -> WindowFit:
    if len(studies) == 1:
        return studies[0]
    state = {key: np.concatenate([each.state[key] for each in studies]) for key in studies[0].state}
    forecasts = np.concatenate([each.replay.forecasts for each in studies])
    return WindowFit(state, Replay(studies[0].replay.origins, forecasts))


def _identity(estimator: Forecaster) -> str:
    return repr((type(estimator), sorted(estimator.get_params(deep=False).items())))


def _key(slot: Slot) -> str:
    return f"fit/{slot[1]}/{slot[0]}"
