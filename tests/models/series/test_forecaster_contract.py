from mlpricing.models.series.arima import Arima
from mlpricing.models.series.combination import Combination
from mlpricing.models.series.ets import Ets
from mlpricing.models.series.mlp import Mlp
from mlpricing.models.series.naive import Drift, Naive, SeasonalNaive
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
