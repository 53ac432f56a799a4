"""How far a trend has raised members' history since the base period.

A pure premium stands for the base period, and its projection adds the trend. History that has risen
with that trend would add a part of it a second time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.data.database import store_on_disk
from mlpricing.data.derived.claims_history import prior_factors
from mlpricing.data.derived.past import Past
from mlpricing.data.derived.reach import shortfall
from mlpricing.data.periods import middle_of

# A level is a mean of amounts that are capped at this quantile, so that no one member moves it.
_CAPPED_AT = 0.99
# A change of fewer standard errors is taken for chance, and history stays as it is.
_BEYOND_CHANCE = 3.0


@dataclass(frozen=True)
class HistoryDrift:
    """By period, the level of each total over that in the history of `base`."""

    base: str
    # The last period that is fitted. Up to it, history stays as the model learned it.
    fitted: str
    measured: Mapping[str, Mapping[str, float]]

    def of(self, period: str) -> Mapping[str, float]:
        """Give a period's drift. Beyond those measured, it goes on at the pace of the last."""
        years = {at: _years(self.base, at) for at in (*self.measured, self.fitted, period)}
        if years[period] <= years[self.fitted]:
            return {}
        if period in self.measured:
            return self.measured[period]
        last = max(self.measured, key=years.__getitem__)
        steps = years[period] / years[last]
        return {name: ratio**steps for name, ratio in self.measured[last].items()}


def measure_drift(
    past: Past, base: str, fitted: str, later: Sequence[str], rows: str | None
) -> HistoryDrift | None:
    """Compare the history of the `later` periods with that of `base`, if it has moved.

    Where the files reach none of them, the period before `base` gives the pace. `rows`, if given,
    limits the members to those who have one of them.
    """
    periods = [period for period in later if not shortfall(past, period)]
    if not periods:
        periods = [at for at in past.periods if _years(base, at) < 0 and past.lookback(at).last][
            -1:
        ]
    factors = prior_factors(past, [])
    totals = {name: own for name, own in factors.items() if own.follows == name}
    places = {name: place for place, name in enumerate(totals)}
    selected = ", ".join(
        f"{own.sql} * {'last_exposure' if own.long_run else 1} AS amount_{places[name]}"
        for name, own in totals.items()
    )

    kept = f"member IN (SELECT member FROM {rows})" if rows else "true"

    def amounts(period: str) -> str:
        members = f"""SELECT member, last_exposure AS exposure, {selected}
            FROM {past.sums(past.lookback(period), [])} WHERE last_exposure > 0 AND {kept}"""
        return store_on_disk(past.connection, "history_level", members)

    of_base = amounts(base)
    drift: dict[str, dict[str, float]] = {}
    for period in periods:
        own = amounts(period)
        changes = {name: _change(past, of_base, own, f"amount_{places[name]}") for name in totals}
        drift[period] = {}
        for name, (ratio, _) in changes.items():
            # The last period decides for the mean of all periods too, which moves more slowly.
            recent, error = changes[name.replace("mean_", "")]
            if abs(np.log(recent)) > _BEYOND_CHANCE * error:
                drift[period][name] = round(ratio, 6)
    return HistoryDrift(base, fitted, drift) if any(drift.values()) else None


def _years(start: str, end: str) -> float:
    return ((middle_of(end, 12) or 0.0) - (middle_of(start, 12) or 0.0)) / 12


def _change(past: Past, before: str, after: str, amount: str) -> tuple[float, float]:
    """Give the ratio of two levels, and the error of its logarithm with members paired."""
    levels = []
    residuals = []
    for sign, table in ((-1, before), (1, after)):
        cap = f"(SELECT quantile_cont({amount}, {_CAPPED_AT}) FROM {table} WHERE {amount} > 0)"
        capped = f"(SELECT member, exposure, least({amount}, {cap}) AS amount FROM {table})"
        query = f"SELECT sum(amount), sum(exposure) FROM {capped}"
        [(total, exposure)] = past.connection.execute(query).fetchall()
        if not total:
            return 1.0, np.inf
        levels.append(total / exposure)
        residual = f"{sign} * (amount / {total}::DOUBLE - exposure / {exposure}::DOUBLE)"
        residuals.append(f"SELECT member, {residual} AS residual FROM {capped}")
    paired = f"SELECT sum(residual) AS own FROM ({' UNION ALL '.join(residuals)}) GROUP BY member"
    [(variance,)] = past.connection.execute(f"SELECT sum(own * own) FROM ({paired})").fetchall()
    return float(levels[1] / levels[0]), float(np.sqrt(variance))
