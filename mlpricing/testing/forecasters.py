"""The contract that every forecaster must meet, as a pytest suite.

from mlpricing.testing.forecasters import ForecasterContract

class TestMine(ForecasterContract):
    estimator = Mine()
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from mlpricing.data.series.panel import TOTAL, Array, Panel
from mlpricing.errors import InputError
from mlpricing.models.forecasters.base import Forecast, Forecaster

HORIZON = 6


def _values(series: int = 4, length: int = 48, season: float = 12) -> Array:
    """Simulated counts with a trend, a season and noise."""
    random, steps = np.random.default_rng(0), np.arange(length)
    growth = random.uniform(0, 0.2, (series, 1)) * steps / length
    wave = 0.1 * np.sin(2 * np.pi * steps / season)
    return np.round(1000 * np.exp(growth + wave + random.normal(0, 0.02, (series, length))))


def _assert_sound(forecast: Forecast, panel: Panel, horizon: int = HORIZON) -> None:
    assert forecast.names == (*panel.names, TOTAL)
    assert list(forecast.times) == panel.timeline.labels(panel.length, panel.length + horizon)
    for rows in (forecast.forecast, forecast.lower, forecast.upper):
        assert rows.shape == (len(panel.names) + 1, horizon)
        assert np.isfinite(rows).all()
    assert (forecast.lower <= forecast.forecast).all()
    assert (forecast.forecast <= forecast.upper).all()
    np.testing.assert_allclose(forecast.forecast[-1], forecast.forecast[:-1].sum(axis=0))


class ForecasterContract:
    """Subclass this under a name that starts with `Test`, and set `estimator`."""

    estimator: Forecaster

    def fitted(self, panel: Panel) -> Forecaster:
        model: Forecaster = clone(self.estimator)
        assert model.fit(panel, HORIZON) is model
        return model

    def test_needs_fitting(self) -> None:
        with pytest.raises(NotFittedError):
            clone(self.estimator).predict()

    def test_searches_only_its_own_parameters(self) -> None:
        assert set(self.estimator.search_space()) <= set(self.estimator.get_params())

    def test_forecasts_near_the_data_and_changes_nothing(self) -> None:
        values = _values()
        panel = Panel.of(values[:, :-HORIZON])
        model = self.fitted(panel)
        forecast = model.predict()
        _assert_sound(forecast, panel)
        assert (forecast.lower < forecast.upper).all()
        np.testing.assert_allclose(forecast.forecast[:-1], values[:, -HORIZON:], rtol=0.3)
        np.testing.assert_array_equal(panel.values, values[:, :-HORIZON])
        assert model.get_params() == self.estimator.get_params()
        np.testing.assert_array_equal(model.predict(2).upper, forecast.upper[:, :2])
        with pytest.raises(InputError, match="horizon"):
            model.predict(HORIZON + 1)

    def test_repeats_itself_and_loads_as_saved(self, tmp_path: Path) -> None:
        panel = Panel.of(_values())
        model = self.fitted(panel)
        model.save(tmp_path)
        assert {file.suffix for file in tmp_path.iterdir()} <= {".json", ".safetensors", ".txt"}
        table = model.predict().table()
        assert type(model).load(tmp_path).predict().table().equals(table)
        assert self.fitted(panel).predict().table().equals(table)

    def test_does_not_depend_on_the_unit(self) -> None:
        ones, thousands = (self.fitted(Panel.of(_values() * unit)).predict() for unit in (1, 1024))
        np.testing.assert_allclose(thousands.forecast, 1024 * ones.forecast, rtol=1e-3)
        np.testing.assert_allclose(thousands.upper, 1024 * ones.upper, rtol=1e-3)

    def test_handles_awkward_series(self) -> None:
        values = _values(9)
        values[0], values[1] = 7, 0
        values[2, [5, 20, 21, 22, 46]] = np.nan
        values[3, :-1] = values[4, :-4] = values[5, -3:] = np.nan
        values[6] = np.random.default_rng(1).poisson(0.4, values.shape[1])
        values[7] = np.linspace(470, 1, values.shape[1])
        values[8, 30] = 0
        panel = Panel.of(values)
        forecast = self.fitted(panel).predict()
        _assert_sound(forecast, panel)
        assert (forecast.lower >= 0).all()
        np.testing.assert_allclose(forecast.forecast[:2], values[:2, :HORIZON], atol=1e-3)
        np.testing.assert_allclose(forecast.forecast[[2, 3, 4, 5, 8]], 1100, rtol=0.4)

    def test_keeps_the_sign_of_a_negative_series(self) -> None:
        panel = Panel.of(-_values(1))
        forecast = self.fitted(panel).predict()
        _assert_sound(forecast, panel)
        assert (forecast.forecast < 0).all()

    @pytest.mark.parametrize(
        ("first", "frequency", "length", "season"),
        [
            ("2019-01-06", "weekly", 130, 52.18),
            ("2015-Q1", "quarterly", 20, 4),
            ("2010", "yearly", 9, 1),
            ("2020-01", "monthly", 2, 12),
        ],
    )
    def test_handles_frequency(
        self, first: str, frequency: str, length: int, season: float
    ) -> None:
        panel = Panel.of(_values(2, length, season), first, frequency)
        _assert_sound(self.fitted(panel).predict(), panel)

    def test_past_forecasts_see_nothing_after_their_origin(self) -> None:
        panel, cut = Panel.of(_values()), 36
        changed = replace(panel, values=np.where(np.arange(48) < cut, panel.values, 5.0))
        for part in self.estimator.parts() or [self.estimator]:
            first, second = part.replay(panel, HORIZON), part.replay(changed, HORIZON)
            before = first.origins <= cut
            assert before.any()
            np.testing.assert_array_equal(first.forecasts[:, before], second.forecasts[:, before])
