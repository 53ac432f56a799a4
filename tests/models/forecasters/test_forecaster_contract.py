from mlpricing.models.forecasters.arima import Arima
from mlpricing.models.forecasters.combination import Combination
from mlpricing.models.forecasters.ets import Ets
from mlpricing.models.forecasters.mlp import Mlp
from mlpricing.models.forecasters.naive import Drift, Naive, SeasonalNaive
from mlpricing.testing.forecasters import ForecasterContract


class TestNaive(ForecasterContract):
    estimator = Naive()


class TestDrift(ForecasterContract):
    estimator = Drift()


class TestSeasonalNaive(ForecasterContract):
    estimator = SeasonalNaive()


class TestEts(ForecasterContract):
    estimator = Ets()


class TestArima(ForecasterContract):
    estimator = Arima()


class TestMlp(ForecasterContract):
    estimator = Mlp(depth=2, networks=2)


class TestCombination(ForecasterContract):
    estimator = Combination()
