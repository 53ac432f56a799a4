"""How often `monitor` raises an alarm on simulated portfolios, with and without a change.

Each repeat draws a training year and a new year, fits a multiplicative tariff to the first, and
judges the second as `monitor` does. The baseline is the usual Poisson interval for each group.

    python benchmarks/monitor_alarms.py --members 50000 --repeats 1000
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from mlpricing.data.simulation import Simulation, simulate_chunks
from mlpricing.evaluation.production.monitoring import OVERALL, LevelSums, actual_against_expected

AGE_BANDS = [8, 16, 24, 32, 40, 48, 56, 64, 72]
RISING = "town"


def year(members: int, seed: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], int]:
    """Each factor's levels, the amounts, and the level of the region `RISING`."""
    (chunk,) = simulate_chunks(Simulation(members=members, seed=seed))
    rows = chunk.members.to_pandas()
    levels = {name: rows[name].cat.codes.to_numpy(int) for name in ("region", "sex")}
    levels["age"] = np.searchsorted(AGE_BANDS, rows["age"], side="right")
    amounts = {name: rows[name].to_numpy(float) for name in ("exposure", "claims", "cost")}
    return levels, amounts, rows["region"].cat.categories.get_loc(RISING)


def relativities(levels: dict, exposure: np.ndarray, actual: np.ndarray) -> dict[str, np.ndarray]:
    """The Poisson GLM, by the method of marginal totals."""
    tables = {name: np.ones(own.max() + 1) for name, own in levels.items()}
    expected = exposure.copy()
    for name in [*levels] * 4:
        step = np.bincount(levels[name], actual) / np.bincount(levels[name], expected)
        tables[name] *= step
        expected *= step[levels[name]]
    return tables


def tables(members: int, seed: int) -> Callable[[float], tuple[pd.DataFrame, pd.DataFrame]]:
    """Draw two years. The result gives the table for a rise, and its row of the rising group."""
    trained, before, _ = year(members, 2 * seed)
    levels, now, rising = year(members, 2 * seed + 1)
    rates = {}
    for measure in ("claims", "cost"):
        found = relativities(trained, before["exposure"], before[measure])
        rates[measure] = np.prod([found[name][own] for name, own in levels.items()], axis=0)

    def table_for(rise: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        # The same claims on less exposure are a higher frequency.
        exposure = now["exposure"] / np.where(levels["region"] == rising, 1 + rise, 1)
        amounts = {measure: (now[measure], rate * exposure) for measure, rate in rates.items()}
        groupings = [LevelSums(OVERALL, [OVERALL])]
        for name, own in trained.items():
            mix = np.bincount(own, before["exposure"])
            groupings.append(LevelSums(name, [str(level) for level in range(len(mix))], mix))
        places = [np.zeros(members, int), *levels.values()]
        for grouping, level in zip(groupings, places, strict=True):
            grouping.add(np.arange(members), level, exposure, amounts)
        table = actual_against_expected(groupings, before["exposure"].sum(), 0.05, 0.0)
        is_rising = (table["factor"] == "region") & (table["level"] == str(rising))
        return table, table[is_rising & (table["measure"] == "claims")]

    return table_for


def alarms(members: int, seed: int, rises: tuple[float, ...]) -> list[tuple[bool, bool, bool]]:
    """For each rise: any alarm, one on the rising group's claims, and any by the baseline."""
    found = []
    for table, group in map(tables(members, seed), rises):
        claims = table[table["measure"] == "claims"]
        poisson = abs(claims["actual"] - claims["expected"]) / np.sqrt(claims["expected"])
        found.append(
            (table["breach"].any(), group["breach"].any(), poisson.max() > stats.norm.isf(0.025))
        )
    return found


def stated_rise_is_seen(members: int, seed: int) -> bool:
    """Tell whether the rise that `monitor` says it could see in a group is then a breach."""
    table_for = tables(members, seed)
    stated = table_for(0.0)[1]["detectable"].item()
    return bool(table_for(stated)[1]["breach"].item())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--members", type=int, default=50_000, help="at most 250,000")
    parser.add_argument("--repeats", type=int, default=1000)
    given = parser.parse_args()
    shares = np.mean([alarms(given.members, seed, (0, 0.1)) for seed in range(given.repeats)], 0)
    print(f"{given.members:,} simulated members, {given.repeats} repeats, 5% false alarms stated")
    print(f"nothing changed: an alarm in {shares[0, 0]:.1%}; Poisson intervals {shares[0, 2]:.1%}")
    print(f"frequency up 10% in {RISING}: that group's claims flagged in {shares[1, 1]:.1%}")
    seen = np.mean([stated_rise_is_seen(given.members, seed) for seed in range(given.repeats)])
    print(f"the rise that it says it would see 8 times in 10: flagged in {seen:.1%}")
