"""How often `monitor` raises an alarm on simulated portfolios, with and without a change.

Each repeat draws a training year and a new year, fits a multiplicative tariff to the first, and
judges the second as `monitor` does. The baseline is the usual Poisson interval for each group.

    python benchmarks/monitor_alarms.py --members 50000 --repeats 1000
"""

import argparse

import numpy as np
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


def alarms(members: int, seed: int, rises: tuple[float, ...]) -> list[tuple[bool, bool, bool]]:
    """For each rise: any alarm, one on the rising group's claims, and any by the baseline."""
    (trained, before, _), (levels, now, rising) = (
        year(members, 2 * seed),
        year(members, 2 * seed + 1),
    )
    rates = {}
    for measure in ("claims", "cost"):
        tables = relativities(trained, before["exposure"], before[measure])
        rates[measure] = np.prod([tables[name][own] for name, own in levels.items()], axis=0)
    found = []
    for rise in rises:
        # The same claims on less exposure are a higher frequency.
        exposure = now["exposure"] / np.where(levels["region"] == rising, 1 + rise, 1)
        amounts = {measure: (now[measure], rate * exposure) for measure, rate in rates.items()}
        groupings = [LevelSums(OVERALL, [OVERALL])]
        for name, own in trained.items():
            mix = np.bincount(own, before["exposure"])
            groupings.append(LevelSums(name, [str(level) for level in range(len(mix))], mix))
        for grouping, level in zip(
            groupings, [np.zeros(members, int), *levels.values()], strict=True
        ):
            grouping.add(np.arange(members), level, exposure, amounts)
        table = actual_against_expected(groupings, before["exposure"].sum(), 0.05, 0.0)
        claims = table[table["measure"] == "claims"]
        group = claims[(claims["factor"] == "region") & (claims["level"] == str(rising))]
        poisson = abs(claims["actual"] - claims["expected"]) / np.sqrt(claims["expected"])
        found.append(
            (table["breach"].any(), group["breach"].any(), poisson.max() > stats.norm.isf(0.025))
        )
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--members", type=int, default=50_000, help="at most 250,000")
    parser.add_argument("--repeats", type=int, default=1000)
    given = parser.parse_args()
    shares = np.mean([alarms(given.members, seed, (0, 0.1)) for seed in range(given.repeats)], 0)
    print(f"{given.members:,} simulated members, {given.repeats} repeats, 5% false alarms stated")
    print(f"nothing changed: an alarm in {shares[0, 0]:.1%}; Poisson intervals {shares[0, 2]:.1%}")
    print(f"frequency up 10% in {RISING}: that group's claims flagged in {shares[1, 1]:.1%}")
