"""The sources' worked premiums, from members whose claims follow the published figures exactly."""

import itertools

import numpy as np
import pandas as pd
import pytest

from mlpricing.models.cart.estimator import Cart
from mlpricing.models.glm.estimator import Glm


def test_the_premium_of_the_prepaid_plan():
    X = pd.DataFrame(itertools.product([False, True], repeat=4), columns=list("abcd"))
    claims = 100 * np.exp(2.9735 + X.to_numpy() @ [0.6115, -0.2880, -0.3102, -0.4900])
    severity = np.exp(-2.0857 + X.to_numpy() @ [-0.4430, 0.1876, -0.0148, 0.2406])
    y = pd.DataFrame({"claims": claims, "cost": claims * severity})
    price = Glm(alpha=0).fit(X, y, np.full(16, 100.0)).predict(X).iloc[-1]
    assert price.tolist() == pytest.approx([12.1436, 0.1206, 1.464], rel=5e-4)


def test_the_premium_of_a_frequency_leaf_times_a_severity_leaf():
    X = pd.DataFrame([*itertools.product("ab", "xy")] * 200, columns=["plan", "town"])
    claims = np.where(X["plan"] == "a", 7, 2) * 100
    y = pd.DataFrame({"claims": claims, "cost": claims * np.where(X["town"] == "x", 1032, 500)})
    price = Cart().fit(X, y, np.full(len(X), 200.0)).predict(X).iloc[0]
    assert price.tolist() == pytest.approx([3.5, 1032, 3612], rel=1e-3)
