"""The highest price of a GLM with a long-tailed factor.

Multipliers compound, while the costs of a member's several ailments add up. So the few members who
are high on every factor get prices far above their cost, and a gamma loss hardly objects.
"""

import numpy as np

from mlpricing.models.sample import Sample

# Fewer rows with a cost say too little about the top.
_LEAST_ROWS = 10


def ceiling(sample: Sample, premium: np.ndarray) -> float:
    """The one of the cells' prices at which cutting the others off fits their cost best.

    The loss is Poisson's after rebalancing, under which the members who are cut off together pay
    about what they cost.
    """
    order = np.argsort(-premium, kind="stable")
    price, exposure, cost = premium[order], sample["exposure"][order], sample["cost"][order]

    def saved(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.cumsum(values * weight) - values * np.cumsum(weight)

    charged = 1 - saved(price, exposure) / (price @ exposure)
    loss = cost.sum() * np.log(charged) + saved(np.log(price), cost)
    loss[np.cumsum(sample["paid_rows"][order]) < _LEAST_ROWS] = 0.0
    return float(price[loss.argmin()])
