import math
import re

import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.errors import InputError
from mlpricing.premium.assumptions import Assumptions

DATA = {"path": "x.csv", "exposure": 1, "claims": "n", "cost": "c", "factors": {"a": "numeric"}}


def product(loadings, premium):
    return math.prod(step.multiplier for step in loadings if step.premium == premium)


def test_colombias_factors_from_2019_to_2021():
    frequency = {"coverage": 0.0127, "burden": 0.0531}
    severity = {"ibnr": 0.0374, "new": 0.0065, "like": 0.0001, "visits": 0.0676, "prices": 0.0499}
    factors = {("frequency", name): value for name, value in frequency.items()}
    factors |= {("severity", name): value for name, value in severity.items()}
    assumptions = Assumptions(factors)
    assert assumptions.trend("frequency") == pytest.approx(1.0127 * 1.0531)
    assert assumptions.trend("severity") == pytest.approx(
        1.0374 * 1.0065 * 1.0001 * 1.0676 * 1.0499
    )
    assert product(assumptions.loadings(), "projected_premium") == pytest.approx(1.24828, abs=1e-5)


def test_each_charge_adds_its_own_share_of_the_commercial_premium():
    charges = {"commission": 0.08, "expenses": 0.12, "profit": -0.05}
    loadings = Assumptions({}, 0.04, 0.93, charges).loadings()
    commercial = 100 * 1.04 * 0.93 / 0.85
    premium, added = 100.0, {}
    for step in loadings:
        added[step.name], premium = premium * (step.multiplier - 1), premium * step.multiplier
    assert premium == pytest.approx(commercial)
    assert product(loadings, "risk_premium") == pytest.approx(1.04)
    for name, share in charges.items():
        assert added[name] == pytest.approx(share * commercial)


@pytest.mark.parametrize(
    ("premium", "message"),
    [
        ({"commission": 0.7, "expenses": 0.2, "profit": 0.1}, "take 100% of the premium"),
        ({"commission": 8}, "Write 0.08 for 8%"),
        ({"expenses": -0.1}, "premium.expenses"),
        ({"severity_factors": {"ibnr": -1}}, "severity_factors: ibnr is -100%"),
        ({"frequency_factors": {"burden": -1.5}}, "at or below -100%"),
        ({"frequency_factors": {"burden": "5%"}}, "give a fraction such as 0.05"),
        ({"frequency_factors": {"burden": {"forcast": "f.yaml"}}}, "Did you mean 'forecast'"),
        ({"frequency_factors": [0.05]}, "name each factor"),
        ({"exposure": {"forecast": "f.yaml"}}, "needs `target_period`"),
        ({"exposure": 0}, "above 0"),
        ({"margin": -0.1}, "at least 0"),
        ({"margin": True}, "give a fraction"),
        ({"margin": {"confidence": 95}}, "premium.margin.confidence"),
        ({"cost_sharing": 93}, "(0.93 for 93%)"),
        ({"cost_sharing": {"copay": 1}}, "premium.cost_sharing.copay"),
    ],
)
def test_impossible_assumptions_are_refused(premium, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_experiment({"name": "x", "data": DATA, "premium": premium})
