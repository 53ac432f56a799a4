"""One feedforward network for all series, from recent growth to the whole horizon."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mlpricing.data.series.panel import Array, Panel
from mlpricing.errors import InputError
from mlpricing.models.series.adjustment import adjust, learn_adjustment, readjust
from mlpricing.models.series.base import Forecaster, State
from mlpricing.models.series.windows import examples, windows_at

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution


class Mlp(Forecaster):
    """The mean of `networks` tanh networks, trained on absolute error."""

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
        return self._train(panel, horizon, self.networks, steps=100)

    def sketch(self, panel: Panel, horizon: int) -> State:
        return self._train(panel, horizon, networks=1, steps=40)

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        from mlpricing.models.series.network import predict

        adjusted = adjust(state, panel)
        last = windows_at(adjusted, np.array([panel.length - 1]), self.lags)
        layers = [state[f"layer_{index}"] for index in range(self.depth + 1)]
        change = predict(layers, last.inputs[:, 0])[:, :horizon]
        change += last.drift * np.arange(1, horizon + 1)
        return readjust(state, panel, adjusted[:, -1:] + last.unit * change)

    def _train(self, panel: Panel, horizon: int, networks: int, steps: int) -> State:
        from mlpricing.models.series.network import train

        self._check()
        state = learn_adjustment(panel)
        seen = examples(adjust(state, panel), panel, horizon, self.lags)
        layers = train(
            seen.inputs,
            seen.targets,
            seen.chances,
            hidden=[self.width] * self.depth,
            networks=networks,
            steps=steps,
            learning_rate=self.learning_rate,
            penalty=self.weight_decay / seen.worth,
            seed=self.random_state,
        )
        return {**state, **{f"layer_{index}": layer for index, layer in enumerate(layers)}}

    def _check(self) -> None:
        for name, most in {"lags": 400, "width": 1024, "depth": 8, "networks": 50}.items():
            value = getattr(self, name)
            if not isinstance(value, int) or isinstance(value, bool) or not 1 <= value <= most:
                raise InputError(
                    f"mlp: `{name}` must be a whole number from 1 to {most}, not {value!r}"
                )
        for name in ("weight_decay", "learning_rate"):
            value = getattr(self, name)
            if not isinstance(value, int | float) or not 0 <= value < np.inf:
                raise InputError(f"mlp: `{name}` must be a number of at least 0, not {value!r}")
