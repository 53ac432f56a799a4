"""The interface of a pricing estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlpricing.errors import InputError
from mlpricing.models.rating import Rated
from mlpricing.models.registry import estimator_name, saved_estimator
from mlpricing.models.regressor import Derived, Signature, amounts_of, factor_table, has_names
from mlpricing.models.sample import Sample, sample_from
from mlpricing.models.sweepable import Sweepable
from mlpricing.progress import warn
from mlpricing.scoring import factors as encoding
from mlpricing.scoring import storage
from mlpricing.scoring.exact import is_exact, saved_factor
from mlpricing.scoring.factors import Levels
from mlpricing.scoring.forms.base import STATE_FILE, Form
from mlpricing.scoring.forms.rates import RatePair, Rates, checked
from mlpricing.scoring.values.frames import column_of

# A combination of levels that no training row has may go this much further than any that one has.
_NEAR_THE_LIMIT = 0.85
_MOST_ROUNDS = 200


@dataclass(frozen=True)
class Peer:
    """Another model of the sweep, fitted on the same rows as the estimator that is given it."""

    estimator: "PricingEstimator"
    # Its prices for cells that it had not seen, and those cells: a pair for each fold.
    out_of_fold: Sequence[tuple[Sample, Rates]]


class PricingEstimator(Form, Sweepable, RegressorMixin, BaseEstimator):
    """A scikit-learn regressor of frequency and severity, and the base of every pricing model.

    A subclass writes `learn` and `estimate`, and usually `search_space`. This class encodes the
    factors, collapses the rows, rebalances, and saves every attribute whose name ends in `_`.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import PricingEstimator
    >>> class OnePrice(PricingEstimator):
    ...     def learn(self, sample):
    ...         self.frequency_ = sample["claims"].sum() / sample["exposure"].sum()
    ...         self.severity_ = sample["cost"].sum() / sample["claims"].sum()
    ...
    ...     def estimate(self, codes):
    ...         return self.frequency_, self.severity_
    >>> X = pd.DataFrame({"sex": ["F", "M"]})
    >>> y = pd.DataFrame({"claims": [3, 1], "cost": [450, 150]})
    >>> OnePrice().fit(X, y, exposure=[1, 1]).predict(X)
       frequency  severity  pure_premium
    0        2.0     150.0         300.0
    1        2.0     150.0         300.0
    """

    _signature: Signature | None = None

    def learn(self, sample: Sample) -> RatePair | None:
        """Fit to the sample, which has at least one paid claim.

        It may return the `estimate` of the sample's cells, where fitting yields that anyway.
        """
        raise NotImplementedError

    def fit(self, X: Any, y: Any, exposure: Any = None, sample_weight: Any = None) -> Self:
        """Learn prices from members' rows.

        Parameters
        ----------
        X : DataFrame or array
            A column for each factor. Numbers are numeric factors, and all else categorical.
        y : DataFrame or 1-D array
            The columns `claims` and `cost`; or each row's cost per unit of exposure.
        exposure : array, optional
            Each row's length of cover, with `claims` and `cost`. It may instead be the column
            `exposure` of `y`. Default: 1 a row.
        sample_weight : array, optional
            With a 1-D `y`, the exposure. Otherwise the number of like rows that a row stands for.

        Returns
        -------
        self
        """
        table = factor_table(X)
        given = amounts_of(y, exposure, sample_weight, len(table))
        self.fit_sample(sample_from(table, given, self.needs_rows))
        columns = tuple(map(str, table.columns))
        self._signature = Signature(columns, has_names(X), given.single, given.exposed)
        return self

    def predict(self, X: Any) -> Any:
        """Price rows, per unit of exposure.

        Parameters
        ----------
        X : DataFrame or array
            The factors: by name in a DataFrame, and otherwise in the order of the fit.

        Returns
        -------
        DataFrame or 1-D array
            `frequency`, `severity` and `pure_premium`; or, after a fit to a 1-D `y`, the pure
            premium alone. A model of the premium alone leaves the first two empty.
        """
        signature = self._fitted_signature()
        X = factor_table(X, signature, type(self).__name__)
        columns = {factor.name: column_of(X, factor.name) for factor in self.factors_}
        codes, surprises = encoding.encode(self.factors_, columns)
        # scikit-learn's tools go beyond the training range on every fold and grid.
        told = {of: n for of, n in surprises.items() if not signature.single or of[1] != "outside"}
        for sentence in encoding.describe_surprises(self.factors_, told):
            warn(sentence)
        rates = self.price(codes)
        if signature.single:
            return rates.premium
        prices = pd.DataFrame(rates._asdict() | {"pure_premium": rates.premium}, index=X.index)
        if self.premium_only:
            return prices.assign(frequency=np.nan, severity=np.nan)
        return prices

    def score(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> float:
        """The share of the premium deviance that the model explains.

        The deviance is Tweedie's of power 1.5, weighted by exposure. The share is 1 for perfect
        prices and 0 for these rows' own flat price.

        Parameters
        ----------
        X, y, sample_weight, exposure
            As for `fit`.

        Returns
        -------
        float
        """
        from sklearn.metrics import d2_tweedie_score

        prices = self.predict(X)
        actual = amounts_of(y, exposure, sample_weight, len(prices))
        if self._fitted_signature().exposed and not (actual.single or actual.exposed):
            raise InputError(
                "the fit had an exposure, so the score needs one. Give `exposure`, or put that "
                "column in y, where scikit-learn's cross-validation will carry it along."
            )
        weight = actual.exposure * actual.weight
        kept = weight > 0
        premium = np.asarray(prices if prices.ndim == 1 else prices["pure_premium"])
        rate = actual.cost[kept] / actual.exposure[kept]
        return float(d2_tweedie_score(rate, premium[kept], sample_weight=weight[kept], power=1.5))

    @Derived
    def n_features_in_(self) -> int:
        """The number of columns of `X` in the fit."""
        return len(self._fitted_signature().columns)

    @Derived
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns of `X` in the fit, if it had any."""
        if not (signature := self._fitted_signature()).named:
            raise AttributeError("feature_names_in_: the X of the fit had no column names")
        return np.array(signature.columns, object)

    def _fitted_signature(self) -> Signature:
        check_is_fitted(self)
        return self._signature or Signature(tuple(factor.name for factor in self.factors_))

    def __sklearn_is_fitted__(self) -> bool:
        return "balance_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.target_tags.positive_only = True
        return tags

    def fit_sample(self, sample: Sample, peers: Mapping[str, Peer] | None = None) -> Self:
        self.check_params(sample.factors)
        if not sample["paid_claims"].any():
            raise InputError("no training row has both claims and cost, so there is nothing to fit")
        self.factors_, self.stand_ins_ = sample.factors, stand_ins(sample)
        pair = self.learn_from_peers(sample, peers) if peers else self.learn(sample)
        rates = checked(pair or self.estimate(sample.codes), len(sample))
        self.balance_ = balance(sample, rates)
        rates = rates.times(*self.balance_)
        self.frequency_limit_ = self._frequency_limit(sample, rates.frequency)
        # The prices of the sample's cells, which a blend would otherwise compute again.
        self.fitted_ = self._limited(rates)
        return self

    def _frequency_limit(self, sample: Sample, frequency: np.ndarray) -> list[float] | None:
        """Find the limit of a frequency that counts users, if some member may come near it."""
        most = None if self.premium_only else sample.most_frequency
        if most is None or frequency.max() < _NEAR_THE_LIMIT * most or not np.ptp(frequency):
            return None
        claims = sample["claims"].sum()
        on_others = 1.0
        for _ in range(_MOST_ROUNDS):
            step = claims / (np.minimum(frequency * on_others, most) @ sample["exposure"])
            on_others *= float(step)
            if step < 1 + 1e-12:
                break
        return [most, on_others]

    def learn_from_peers(self, sample: Sample, peers: Mapping[str, Peer]) -> RatePair | None:
        """Fit to the sample, given the models that it `builds_on`, by label."""
        return self.learn(sample)

    def rating_table(self, held: Mapping[int, float]) -> Rated | None:
        """A base rate and tables whose product is exactly the pure premium, if there are any.

        `held` fixes the codes of some columns.
        """
        return None

    # Saving

    def save(self, folder: str | Path) -> None:
        """Write the fitted estimator to `folder`, without a pickle. `load` reads it."""
        check_is_fitted(self)
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        saved = {
            "format": self.saved_format,
            "estimator": estimator_name(self),
            "params": self._saved_params(),
            "signature": self._signature and asdict(self._signature),
            "factors": [saved_factor(factor) for factor in self.factors_],
            "stand_ins": self.stand_ins_,
            "balance": self.balance_,
            "state": self.save_state(folder),
        }
        if self.frequency_limit_:
            saved["frequency_limit"] = self.frequency_limit_
        storage.write_json(folder / STATE_FILE, saved)

    def _saved_params(self) -> dict[str, Any]:
        return self.get_params(deep=False)

    @staticmethod
    def _unfitted(saved: Mapping[str, Any], folder: Path) -> "PricingEstimator":
        estimator = saved_estimator(saved["estimator"], PricingEstimator, folder)()
        if given := saved.get("signature"):
            estimator._signature = Signature(**given | {"columns": tuple(given["columns"])})
        return estimator.set_params(**saved["params"])


def balance(sample: Sample, rates: Rates) -> tuple[float, float]:
    """Multipliers of frequency and severity that bring claims and cost to the sample's totals."""
    claims = rates.frequency * sample["exposure"]
    on_frequency = sample["claims"].sum() / claims.sum()
    on_premium = sample["cost"].sum() / (claims * rates.severity).sum()
    return float(on_frequency), float(on_premium / on_frequency)


def stand_ins(sample: Sample) -> dict[int, list[int]]:
    """For each column with levels that the sample lacks, the level that prices each level.

    It is the nearest one in an ordered factor, and otherwise the most exposed.
    """
    found = {}
    for column, factor in enumerate(sample.factors):
        if isinstance(factor, Levels) and not is_exact(factor):
            positions = factor.positions(sample.codes[:, column])
            exposure = np.bincount(positions, sample["exposure"], len(factor.labels))
            if not exposure.all():
                levels, present = np.arange(len(exposure)), np.flatnonzero(exposure)
                nearest = present[np.abs(levels[:, None] - present).argmin(axis=1)]
                absent = nearest if factor.ordered else exposure.argmax()
                found[column] = np.where(exposure > 0, levels, absent).tolist()
    return found
