"""The copula that wins in each period alone, which shows whether the dependence is steady."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.periods import in_time_order
from mlpricing.data.training.cells import collapse
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.copula.estimator import Copula
from mlpricing.models.copula.newton import FitError
from mlpricing.models.copula.pricing import experience_of
from mlpricing.models.copula.tables import ranking
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.models.wrapping import innermost

_MOST_PERIODS = 12
_ROWS_A_COEFFICIENT = 2


def winners_by_period(fitted: PricingEstimator, rows: Rows, benefit: str) -> pd.DataFrame | None:
    """For a copula on cells, the winner in each of the latest periods. None with only one period.

    The families that it chose among are fitted again on each period's cells, with the margins that
    won on all periods. Their prices hardly differ, so they rank on the copula's own criteria.
    """
    copula = innermost(fitted)
    periods = in_time_order(rows.distinct("period") - {None})[-_MOST_PERIODS:]
    if not isinstance(copula, Copula) or copula.model_.fit.truncated or len(periods) < 2:
        return None
    families = list(dict.fromkeys(copula.findings_["candidates"]["family"]))
    winners = []
    for period in periods:
        cells = collapse(
            rows.where(f"period = {literal(period)}"),
            copula.factors_,
            keep_rows=True,
            cell_rows=True,
        )
        trials = list(_trials(copula, families, Sample(cells, benefit)))
        winners.append(ranking(trials)[:1].assign(period=period))
    table = pd.concat(winners, ignore_index=True)
    return table[["period", *table.columns.drop(["period", "mse", "mape", "borda"])]]


def _trials(copula: Copula, families: Sequence[str], sample: Sample) -> Iterator[Trial]:
    won = copula.model_.fit.candidate
    for family in families:
        params = {"severity": won.severity, "count": won.count, "family": family}
        try:
            costed = np.count_nonzero(sample["paid_claims"])
            if not costed or costed < _ROWS_A_COEFFICIENT * _coefficients(sample):
                raise FitError(f"{costed} cells with claims are too few for the factors' levels")
            metrics = Copula(**params, random_state=copula.random_state).assess(sample)
        except (FitError, InputError, FloatingPointError, np.linalg.LinAlgError) as error:
            yield Trial(0, params, "failed", reason=str(error))
        else:
            yield Trial(0, params, metrics=metrics)


def _coefficients(sample: Sample) -> int:
    """Those that the sample can tell apart. A control may have one level in a period."""
    return int(np.linalg.matrix_rank(experience_of(sample)[1].design))
