"""The members at which a model's relativities are read: the base member, one factor moved."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.scoring.factors import MISSING, Factor, Levels, Numeric

_STEPS_IN_A_BAND = 3


def probes(factors: Sequence[Factor]) -> tuple[pd.DataFrame, np.ndarray]:
    """A table of `factor`, `level` and a number's `value`. The codes start with the base's."""
    base = np.array([factor.reference for factor in factors])
    rows, codes = [], [base]
    for column, factor in enumerate(factors):
        if isinstance(factor, Levels):
            own = [(label, np.nan, float(at)) for at, label in enumerate(factor.labels)]
        else:
            values = _values(factor)
            labels = [np.format_float_positional(value, trim="-") for value in values]
            own = list(zip(labels, values, factor.encode(values)[0], strict=True))
            own += [(MISSING, np.nan, np.nan)] * factor.has_missing
        rows += [(factor.name, label, value) for label, value, _ in own]
        codes += [np.where(np.arange(len(base)) == column, code, base) for _, _, code in own]
    return pd.DataFrame(rows, columns=["factor", "level", "value"]), np.array(codes)


def _values(factor: Numeric) -> np.ndarray:
    """The edges of its bands, the top, and round numbers between them."""
    edges = np.unique(np.clip([*factor.bands, factor.high], factor.low, factor.high))
    if factor.cuts:
        edges[-1] = max(factor.centres[-1], edges[:-1].max(initial=factor.low))
    between = np.linspace(edges[:-1], edges[1:], _STEPS_IN_A_BAND + 1)[1:-1].ravel()
    if (edges[:-1] % 1 == 0).all() and np.ptp(edges) >= len(edges) - 1:
        between = between.round()
    rounded = [float(f"{value:.4g}") for value in (*between, edges[-1])]
    return np.unique(np.clip([*edges[:-1], *rounded], factor.low, factor.high))
