"""A weighted mean of other forecasters, weighted by how they fared inside the training window."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlpricing.data.series.panel import Array, Panel, without_dropouts
from mlpricing.errors import InputError
from mlpricing.models.forecasters.base import Forecaster, State, WindowFit
from mlpricing.models.forecasters.replay import PERIODS, Replay
from mlpricing.models.registry import build_estimator

_MOST_MEMBERS = 8
_SHARES = 4
_SMALLEST_WEIGHT = 0.03
_MOST_POOLED = 16
_HOPELESS = 2.0
# Prior log odds. Repeating the last value wins after every turn, so its record flatters it.
_FAVOUR = {"naive": -20.0}


class Combination(Forecaster):
    """A forecaster that takes a weighted mean of others.

    Each series gets its own weights, from its own past errors and those of the whole panel.
    `describe` lists them.

    Parameters
    ----------
    members : list of str, default=("mlp", "ets", "drift", "naive")
        Up to 8 forecasters, named as in an experiment. Each has its default parameters.
    random_state : int, default=0
        The seed of the members that take one.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Combination
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": range(1000, 1240, 10)})
    >>> model = Combination(["drift", "naive"]).fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round()
          time  forecast
    0  2024-01    1240.0
    1  2024-02    1250.0
    """

    def __init__(
        self, members: Sequence[str] = ("mlp", "ets", "drift", "naive"), random_state: int = 0
    ) -> None:
        self.members = members
        self.random_state = random_state

    def check_params(self) -> None:
        members = self.members
        if (
            not isinstance(members, list | tuple)
            or not all(isinstance(name, str) for name in members)
            or not 1 <= len(set(members)) == len(members) <= _MOST_MEMBERS
        ):
            raise InputError(
                f"params.members must list 1 to {_MOST_MEMBERS} different estimators, "
                f"not {members!r}"
            )
        for part in self.parts():
            if isinstance(part, Combination):
                raise InputError("params.members: a combination cannot be one of them")
            part.check_params()

    def parts(self) -> Sequence[Forecaster]:
        return [build_estimator(name, {}, Forecaster, self.random_state) for name in self.members]

    def study(self, panel: Panel, horizon: int, parts: Sequence[WindowFit] = ()) -> WindowFit:
        replays = [part.replay for part in parts]
        favour = np.array([_FAVOUR.get(name, 0.0) for name in self.members])
        weights, past = choose_weights(without_dropouts(panel.values), replays, favour)
        state = {"weights": weights}
        for index, part in enumerate(parts):
            state |= {f"{index}/{key}": value for key, value in part.state.items()}
        mixed = np.einsum("msoh,som->soh", np.array([each.forecasts for each in replays]), past)
        return WindowFit(state, Replay(replays[0].origins, mixed))

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        mixed = np.zeros((len(panel.names), horizon))
        for index, part in enumerate(self.parts()):
            prefix = f"{index}/"
            own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
            mixed += state["weights"][:, index, None] * part.extend(own, panel, horizon)
        return mixed

    def describe(self) -> Mapping[str, pd.DataFrame]:
        weights = pd.DataFrame(self.state_["weights"], columns=list(self.members))
        weights.insert(0, "series", self.history_.names)
        return {"weights": weights}


def choose_weights(values: Array, replays: Sequence[Replay], favour: Array) -> tuple[Array, Array]:
    """Weights by series and member; and by series, origin and member for the past forecasts.

    The latter are chosen without the errors of their own period, or intervals would run narrow.
    """
    members = len(replays)
    picks = itertools.combinations_with_replacement(range(members), _SHARES)
    lattice = np.array([np.bincount(pick, minlength=members) for pick in picks]) / _SHARES
    actuals = replays[0].actuals(values)
    count, origins, horizon = actuals.shape
    # Squares favour the mean. They count by 1/h, as a random walk's variance grows by h.
    by_step = 1 / np.arange(1, horizon + 1)
    squares = np.zeros((count, origins, len(lattice)))
    for row, actual in enumerate(actuals):
        errors = np.nan_to_num([replay.forecasts[row] - actual for replay in replays])
        squares[row] = (np.tensordot(lattice, errors, 1) ** 2 @ by_step).T
    # Rounding must not tell apart mixtures that are all exact.
    squares += np.nansum((1e-9 * actuals) ** 2, axis=2, keepdims=True)
    # Errors from neighbouring origins overlap, so each origin counts for less than one.
    evidence = (~np.isnan(actuals)).any(axis=2) / np.sqrt(max(horizon, 4))

    def weights(used: NDArray[np.bool_]) -> Array:
        losses = np.sqrt(squares[:, used].sum(axis=1))
        return _weigh(lattice, favour, losses, evidence[:, used].sum(axis=1))

    periods = np.arange(origins) * PERIODS // max(origins, 1)
    apart = np.stack([weights(periods != period) for period in range(PERIODS)], axis=1)
    return weights(periods >= 0), apart[:, periods]


def _weigh(lattice: Array, favour: Array, losses: Array, evidence: Array) -> Array:
    """The mean of the mixtures in `lattice`, each weighted by the likelihood of its past errors.

    Little evidence leaves the weights spread, where picking the best mixture would chase noise.
    """
    losses = losses + 1e-300
    own = -np.log(losses / losses.min(axis=1, keepdims=True)).clip(max=3) * evidence[:, None]
    informed = max((evidence > 0).sum(), 1)
    # Series move together, so a panel is worth far fewer series than it holds.
    worth = min(0.6 * informed, _MOST_POOLED) * evidence.sum() / informed
    pooled = (losses / losses.mean(axis=1, keepdims=True)).sum(axis=0)
    score = 2 * own - worth * np.log(pooled / pooled.min())
    score += lattice @ favour
    # A member that is far off alone can improve a mixture only by cancelling another's bad luck.
    alone = losses[:, lattice.argmax(axis=0)]
    hopeless = (alone > _HOPELESS * alone.min(axis=1, keepdims=True)) & (evidence[:, None] >= 3)
    score[hopeless @ lattice.T > 0] = -np.inf
    likelihood = np.exp(score - score.max(axis=1, keepdims=True))
    weights = likelihood @ lattice / likelihood.sum(axis=1, keepdims=True)
    weights[weights < _SMALLEST_WEIGHT] = 0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
