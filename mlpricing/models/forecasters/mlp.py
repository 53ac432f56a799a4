"""One feedforward network for all series, from recent growth to the whole horizon."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mlpricing.data.series.panel import Array, Panel
from mlpricing.models.forecasters.adjustment import (
    adjust,
    learn_adjustment,
    passing_share,
    readjust,
)
from mlpricing.models.forecasters.base import Forecaster, State
from mlpricing.models.forecasters.windows import examples, windows_at
from mlpricing.models.openmp import call_with_torch
from mlpricing.models.params import require_number

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution

_NETWORK = "mlpricing.models.forecasters.network"
# The past origins, and the steps after each, whose errors show how far the mean is missed.
_CHECKED, _CHECKED_STEPS = 60, 3


class Mlp(Forecaster):
    """A forecaster by one feedforward network for all series, trained in PyTorch.

    It sees each series' recent growth, without its season, and gives all steps ahead at once.

    Parameters
    ----------
    lags : int, default=4
        The number of recent steps that it sees one by one.
    width : int, default=16
        The tanh units in a hidden layer.
    depth : int, default=1
        The number of hidden layers.
    weight_decay : float, default=10.0
        The penalty on the weights. It counts for more where series are few or move together.
    learning_rate : float, default=0.03
        Adam's first step size.
    networks : int, default=5
        The number of networks, each from its own start, whose forecasts are averaged.
    random_state : int, default=0
        The seed.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Mlp
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": range(1000, 1240, 10)})
    >>> model = Mlp().fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round(-1)
          time  forecast
    0  2024-01    1240.0
    1  2024-02    1250.0
    """

    def __init__(
        self,
        lags: int = 4,
        width: int = 16,
        depth: int = 1,
        weight_decay: float = 10.0,
        learning_rate: float = 0.03,
        networks: int = 5,
        random_state: int = 0,
    ) -> None:
        self.lags = lags
        self.width = width
        self.depth = depth
        self.weight_decay = weight_decay
        self.learning_rate = learning_rate
        self.networks = networks
        self.random_state = random_state

    def check_params(self) -> None:
        for name, most in {"lags": 400, "width": 1024, "depth": 8, "networks": 50}.items():
            require_number(name, getattr(self, name), 1, most, whole=True)
        require_number("weight_decay", self.weight_decay, 0)
        require_number("learning_rate", self.learning_rate, 0)
        require_number("random_state", self.random_state, 0, whole=True)

    def search_space(self) -> Mapping[str, "BaseDistribution"]:
        from optuna.distributions import FloatDistribution, IntDistribution

        return {
            "lags": IntDistribution(1, 12),
            "width": IntDistribution(4, 32, log=True),
            "depth": IntDistribution(1, 2),
            "weight_decay": FloatDistribution(1.0, 300.0, log=True),
            "learning_rate": FloatDistribution(0.01, 0.1, log=True),
        }

    def learn(self, panel: Panel, horizon: int) -> State:
        return self._train(panel, horizon, int(self.networks), steps=100)

    def sketch(self, panel: Panel, horizon: int) -> State:
        return self._train(panel, horizon, networks=1, steps=40)

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        # Each series is moved to the right, until it ends with its last value.
        rows = zip(adjust(state, panel), panel.length - panel.ends, strict=True)
        adjusted = np.array([np.roll(row, lacking) for row, lacking in rows])
        path = self._ahead(state, adjusted, np.array([panel.length - 1]))[:, 0]
        # Beyond the steps that the network has learnt, its path goes on at the same mean pace.
        learnt = path.shape[1]
        pace = (path[:, -1:] - path[:, :1]) / max(learnt - 1, 1)
        ahead = panel.steps_ahead(horizon)
        within = np.minimum(ahead, learnt)
        future = np.take_along_axis(path, within - 1, axis=1) + pace * (ahead - within)
        return readjust(state, panel, future)

    def _ahead(self, state: State, adjusted: Array, origins: NDArray[np.int64]) -> Array:
        """The adjusted series' forecasts, by series, origin and step."""
        seen = windows_at(adjusted, origins, int(self.lags))
        layers = [state[f"layer_{index}"] for index in range(int(self.depth) + 1)]
        inputs = seen.inputs.reshape(-1, seen.inputs.shape[2])
        change = call_with_torch(f"{_NETWORK}:predict", layers, inputs)
        change = change.reshape(*seen.unit.shape, -1)
        change += seen.drift[..., None] * np.arange(1, change.shape[2] + 1)
        return np.asarray(adjusted[:, origins, None] + seen.unit[..., None] * change)

    def _shortfall(self, state: State, panel: Panel) -> Array:
        """How far each series' mean lies above the median, at which an absolute error aims.

        It is the mean error of past forecasts, as far as the series' noise passes.
        """
        adjusted, steps = adjust(state, panel), len(state[f"layer_{int(self.depth)}"][0, 0])
        origins = np.arange(max(panel.length - 1 - _CHECKED, 0), panel.length - 1)
        if not len(origins):
            return np.zeros(len(adjusted))
        known = np.where(panel.observed, adjusted, np.nan)
        ahead = np.arange(min(steps, _CHECKED_STEPS))
        padded = np.pad(known, ((0, 0), (0, len(ahead))), constant_values=np.nan)
        errors = padded[:, origins[:, None] + 1 + ahead]
        errors = (errors - self._ahead(state, adjusted, origins)[:, :, ahead]).reshape(
            len(known), -1
        )
        mean = np.nansum(errors, axis=1) / np.maximum((~np.isnan(errors)).sum(axis=1), 1)
        return np.asarray(mean * passing_share(known))

    def _train(self, panel: Panel, horizon: int, networks: int, steps: int) -> State:
        state = learn_adjustment(panel)
        seen = examples(adjust(state, panel), panel, horizon, int(self.lags))
        layers = call_with_torch(
            f"{_NETWORK}:train",
            seen.inputs,
            seen.targets,
            seen.chances,
            hidden=[int(self.width)] * int(self.depth),
            networks=networks,
            steps=steps,
            learning_rate=self.learning_rate,
            penalty=self.weight_decay / seen.worth,
            seed=int(self.random_state),
        )
        state |= {f"layer_{index}": layer for index, layer in enumerate(layers)}
        return state | {"lift": state["lift"] + self._shortfall(state, panel)}
