"""A weighted geometric mean of other models' prices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from sklearn.base import clone

from mlpricing.models.base import Peer, PricingEstimator
from mlpricing.models.parts import FREQUENCY, PREMIUM, Part
from mlpricing.models.registry import build_estimator
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Traits
from mlpricing.models.trial import Trial
from mlpricing.models.wrapping import innermost
from mlpricing.scoring.forms.blend import BlendForm
from mlpricing.scoring.forms.flat import FlatForm
from mlpricing.scoring.forms.rates import Rates

_OWN_MEMBERS = ("flat", "glm", "gbm")
# A smaller weight changes no price that matters, and would still cost a prediction.
_LEAST_WEIGHT = 0.02


class Blend(BlendForm, PricingEstimator):
    """A weighted geometric mean of the sweep's other models.

    Frequency and premium each have weights that are at least 0 and sum to 1, chosen on the
    members' out-of-fold prices. They leave the best member only as far as the evidence allows.
    A weight on `flat` shrinks the others. With no other model to blend, it fits an untuned `glm`
    and `gbm` itself.

    Parameters
    ----------
    random_state : int, default 0
        The seed of the members that the blend fits itself.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from mlpricing.models.blend import Blend
    >>> X = pd.DataFrame({"sex": ["F", "M"] * 300})
    >>> cost = np.where(X["sex"] == "F", 300.0, 100.0)
    >>> Blend().fit(X, cost).predict(X[:2]).round(-1)
    array([300., 100.])
    """

    traits = Traits(suits_threads=True, uses_peers=True)

    def __init__(self, random_state: int = 0) -> None:
        self.random_state = random_state

    def learn(self, sample: Sample) -> Rates | None:
        peers, folds = {}, list(sample.folds())
        for name in _OWN_MEMBERS:
            member = build_estimator(name, {}, PricingEstimator, self.random_state)
            prices = [
                (held, clone(member).fit_sample(train).price(held.codes)) for train, held in folds
            ]
            peers[name] = Peer(member.fit_sample(sample), prices)
        return self.learn_from_peers(sample, peers)

    def learn_from_peers(self, sample: Sample, peers: Mapping[str, Peer]) -> Rates | None:
        if len(peers) < 2:
            return self.learn(sample)
        weights = _weights(list(peers.values()), sample.premium_only)
        used = weights.sum(axis=0) > 0
        self.labels_ = [label for label, use in zip(peers, used, strict=True) if use]
        self.members_ = members = [peers[label].estimator for label in self.labels_]
        self.weights_ = weights[:, used]
        return self._mixed([_training_prices(each, sample) for each in members])

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        weights = {
            "model": self.labels_,
            "frequency": np.nan if self.premium_only else self.weights_[0],
            "premium": self.weights_[1],
        }
        return {"weights.csv": pd.DataFrame(weights)}


def _training_prices(member: PricingEstimator, sample: Sample) -> Rates:
    """Reuse a member's own prices of its cells, unless it had other cells or was loaded."""
    if member.needs_rows or not hasattr(member, "fitted_"):
        return member.price(sample.codes)
    return member.fitted_


def _weights(peers: Sequence[Peer], premium_only: bool) -> np.ndarray:
    """The peers' weights in frequency, and in premium."""
    counting = np.array([not peer.estimator.premium_only for peer in peers])
    # The flat model's frequency beside another's premium would make up a severity.
    flat = np.array([isinstance(innermost(peer.estimator), FlatForm) for peer in peers])
    if premium_only or (flat[counting].all() and not counting.all()):
        counting[:] = False
    weights = np.array([counting / max(counting.sum(), 1), np.full(len(peers), 1 / len(peers))])
    if not peers[0].out_of_fold:
        return weights
    exposure, claims, cost = (
        np.concatenate([held[name] for held, _ in peers[0].out_of_fold])
        for name in ("exposure", "claims", "cost")
    )
    logs = np.log([np.hstack([rates for _, rates in peer.out_of_fold]) for peer in peers])
    if counting.any():
        weights[0, counting] = _supported_mix(logs[counting, 0], claims, exposure, FREQUENCY)
    weights[1] = _supported_mix(logs.sum(axis=1), cost, exposure, PREMIUM)
    return weights


def _supported_mix(
    logs: np.ndarray, total: np.ndarray, exposure: np.ndarray, part: Part
) -> np.ndarray:
    """Weights between the best member and the best mix, by how sure the mix's gain is.

    The mix was fitted to these very cells, so one large claim can make it look good. It counts for
    nothing until its gain exceeds the standard error, and in full only far beyond that.
    """
    if not total.any():
        return np.full(len(logs), 1 / len(logs))

    def priced(weights: np.ndarray) -> np.ndarray:
        means = np.exp(weights @ logs)
        expected, seen = part.claims_behind(exposure, means), part.claims_seen(total, means)
        return means * seen.sum() / expected.sum()

    def loss(weights: np.ndarray) -> float:
        return float(part.loss(total, exposure, priced(weights)).sum())

    best, mix = min(np.eye(len(logs)), key=loss), _best_mix(logs, total, exposure, part)
    gain, mixed = loss(best) - loss(mix), priced(mix)
    # A loss is linear in the total, so this is the noise that each cell adds to the gain.
    noise, nothing = total - exposure * mixed, np.zeros(len(total))
    gaps = part.loss(noise, nothing, priced(best)) - part.loss(noise, nothing, mixed)
    trust = max(1 - gaps @ gaps / gain**2, 0.0) if gain > 0 else 0.0
    # Two decimals are all that the data supports, and they hide the optimiser's last bits.
    weights = np.round(best + trust * (mix - best), 2)
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0.0
    return weights / weights.sum()


def _best_mix(logs: np.ndarray, total: np.ndarray, exposure: np.ndarray, part: Part) -> np.ndarray:
    """The weights whose mix of `logs` has the least Tweedie deviance. The problem is convex."""
    even = np.full(len(logs), 1 / len(logs))
    logs = logs - np.log(total.sum() / exposure.sum())
    total, exposure = total / total.sum(), exposure / exposure.sum()

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        # The last coordinate is the level, which rebalancing will set anyway.
        mean = np.exp(point[:-1] @ logs + point[-1])
        value = part.loss(total, exposure, mean).sum()
        slope = part.claims_behind(exposure, mean) - part.claims_seen(total, mean)
        return 100 * float(value), 100 * np.append(logs @ slope, slope.sum())

    found = minimize(
        loss,
        np.append(even, 0.0),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(even) + [(-5, 5)],
        constraints={"type": "eq", "fun": lambda point: point[:-1].sum() - 1},
        options={"ftol": 1e-10, "maxiter": 200},
    )
    return found.x[:-1]
