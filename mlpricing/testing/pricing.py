"""The contract of a pricing estimator, as pytest tests on simulated members.

class TestMine(PricingContract):
    def estimator(self):
        return Mine()
"""

import pickle
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from mlpricing.errors import InputError, PricingWarning
from mlpricing.models.base import PricingEstimator
from mlpricing.models.sample import sample_of


@dataclass(frozen=True)
class _SimulatedRows:
    X: pd.DataFrame
    y: pd.DataFrame
    exposure: pd.Series


def _simulated(count: int = 1200) -> _SimulatedRows:
    """Exposure depends on the region, so a fit that ignores it gets the regions wrong."""
    chance = np.random.default_rng(7)
    X = pd.DataFrame(
        {
            "age": chance.integers(18, 80, count),
            "region": chance.choice(["north", "south", "NA"], count),
            "sex": chance.choice(["F", "M"], count),
        }
    )
    exposure = np.where(X["region"] == "north", 0.25, 1.0) * chance.choice([0.8, 1.0], count)
    claims = chance.poisson(exposure * np.exp(0.02 * (X["age"] - 50) + 0.5 * (X["sex"] == "F")) * 2)
    cost = chance.gamma(3.0 * claims, 40 * np.exp(0.01 * (X["age"] - 50)))
    return _SimulatedRows(X, pd.DataFrame({"claims": claims, "cost": cost}), pd.Series(exposure))


def _same(one: pd.DataFrame, other: pd.DataFrame, tolerance: float = 1e-9) -> None:
    np.testing.assert_allclose(one.to_numpy(), other.to_numpy(), rtol=tolerance)


def _are_prices(prices: pd.DataFrame) -> bool:
    return bool(np.isfinite(prices.to_numpy()).all() and (prices.to_numpy() > 0).all())


class PricingContract:
    """Subclass it under a name that pytest collects, and write `estimator`."""

    members = _simulated()
    _fitted: PricingEstimator

    def estimator(self) -> PricingEstimator:
        raise NotImplementedError

    def fit(self, **changed: Any) -> PricingEstimator:
        """A new fit, with X, y or exposure changed."""
        return self.estimator().fit(**(vars(self.members) | changed))

    @property
    def fitted(self) -> PricingEstimator:
        if "_fitted" not in vars(type(self)):
            type(self)._fitted = self.fit()
        return self._fitted

    @property
    def prices(self) -> pd.DataFrame:
        return self.fitted.predict(self.members.X)

    def test_is_a_scikit_learn_estimator(self) -> None:
        assert clone(self.fitted).get_params() == self.estimator().get_params()

    def test_premium_is_frequency_times_severity(self) -> None:
        prices = self.prices
        assert list(prices) == ["frequency", "severity", "pure_premium"]
        assert _are_prices(prices)
        _same(prices["pure_premium"], prices["frequency"] * prices["severity"], 1e-12)

    def test_is_balanced_with_cost_that_has_no_claim_and_claims_that_have_no_cost(self) -> None:
        y = self.members.y.copy()
        y.loc[y.index[y["claims"] == 0][:20], "cost"] = 500.0
        y.loc[y.index[y["claims"] > 0][:20], "cost"] = 0.0
        prices = self.fit(y=y).predict(self.members.X)
        assert prices["frequency"] @ self.members.exposure == pytest.approx(y["claims"].sum())
        assert prices["pure_premium"] @ self.members.exposure == pytest.approx(y["cost"].sum())

    def test_frequency_is_per_unit_of_exposure(self) -> None:
        by_region = self.prices["frequency"].groupby(self.members.X["region"]).mean()
        assert by_region["north"] / by_region["south"] == pytest.approx(1, abs=0.25)

    def test_the_unit_of_exposure_only_scales_the_frequency(self) -> None:
        monthly = self.fit(exposure=self.members.exposure * 12).predict(self.members.X)
        _same(monthly * [12, 1, 12], self.prices, 1e-4)

    def test_the_order_of_rows_columns_and_levels_changes_nothing(self) -> None:
        X = self.members.X.astype({"region": pd.CategoricalDtype(["south", "NA", "north"])})
        turned = {name: table[::-1] for name, table in (vars(self.members) | {"X": X}).items()}
        turned["X"] = turned["X"].iloc[:, ::-1]
        _same(self.fit(**turned).predict(self.members.X), self.prices)
        _same(self.fitted.predict(X.iloc[:, ::-1]), self.prices)

    def test_a_price_does_not_depend_on_the_batch(self) -> None:
        alone = pd.concat(self.fitted.predict(self.members.X.iloc[[row]]) for row in range(8))
        _same(alone, self.prices[:8], 1e-12)

    def test_an_unseen_level_takes_the_most_exposed_one_with_a_warning(self) -> None:
        X = self.members.X[:3]
        base = self.members.exposure.groupby(self.members.X["region"]).sum().idxmax()
        with pytest.warns(PricingWarning, match="region: 3 rows have an unseen level"):
            prices = self.fitted.predict(X.assign(region="west"))
        _same(prices, self.fitted.predict(X.assign(region=base)))

    def test_missing_values_get_a_price_and_a_warning(self) -> None:
        X = self.members.X.astype({"age": float})
        X.loc[:99, "age"], X.loc[50:149, "sex"] = np.nan, None
        for fitted in (self.fitted, self.fit(X=X)):
            with pytest.warns(PricingWarning, match="100 rows have a missing value"):
                assert _are_prices(fitted.predict(X))

    def test_a_level_without_claims_is_not_free(self) -> None:
        X = self.members.X.copy()
        X.loc[X.index[self.members.y["claims"] == 0][:15], "region"] = "island"
        prices = self.fit(X=X).predict(X)["pure_premium"]
        assert prices[X["region"] == "island"].min() > 0.005 * prices.mean()

    def test_collinear_constant_and_oddly_named_factors(self) -> None:
        X = self.members.X.rename(columns={"age": "âge [años]", "sex": 'sex: "F/M"'})
        X = X.assign(**{"region again": X["region"], "plan": "basic", "tier": 1})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PricingWarning)
            prices = self.fit(X=X).predict(X)
        assert _are_prices(prices)
        assert np.abs(np.log(prices["pure_premium"] / self.prices["pure_premium"])).mean() < 0.25

    def test_a_missing_column_is_named(self) -> None:
        with pytest.raises(InputError, match="region"):
            self.fitted.predict(self.members.X.drop(columns="region"))

    def test_saves_without_pickles_and_loads_with_the_same_prices(self, tmp_path: Path) -> None:
        self.fitted.save(tmp_path)
        suffixes = {path.suffix for path in tmp_path.rglob("*") if path.is_file()}
        assert suffixes <= {".json", ".txt", ".safetensors"}
        loaded = PricingEstimator.load(tmp_path)
        assert type(loaded) is type(self.fitted)
        _same(loaded.predict(self.members.X), self.prices, 1e-12)

    def test_can_travel_between_processes(self) -> None:
        _same(pickle.loads(pickle.dumps(self.fitted)).predict(self.members.X), self.prices, 1e-12)

    def test_contributions_multiply_out_to_the_premium(self) -> None:
        codes = sample_of(**vars(self.members), keep_rows=False).codes
        parts = self.fitted.contributions(codes)
        assert parts.shape == (len(codes), len(self.fitted.factors_) + 1)
        np.testing.assert_allclose(
            np.exp(parts.sum(axis=1)), np.multiply(*self.fitted.price(codes))
        )

    def test_its_search_space_can_be_evaluated(self) -> None:
        import optuna

        estimator = self.estimator()
        sample = sample_of(**vars(self.members), keep_rows=estimator.needs_rows)
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
        drawn = [study.ask(estimator.search_space(sample)).params for _ in range(2)]
        train, held = next(sample.folds())
        for params in estimator.candidates()[:2] or drawn:
            found = clone(estimator).set_params(**params).evaluate(train, held)
            assert _are_prices(pd.DataFrame([found.frequency, found.severity]))
