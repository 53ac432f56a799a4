"""How often the 95% margin covers next year's cost, when the trend is estimated from six years.

Costs rise by 7% a year, and each year departs from that line by a normal deviate. Members keep
their own level of risk, and 85% renew. The baseline is the margin for members' chance alone, on
the same estimated trend. All data is simulated.

    python benchmarks/trend.py [--members 200000] [--portfolios 500]
"""

import argparse
import dataclasses

import numpy as np

from mlpricing.premium.margin.outlook import CostOutlook, ResidualSums
from mlpricing.premium.trend import YearLevels

YEARS = 6
TREND = 0.07
RENEWING = 0.85
CONFIDENCE = 0.95
DEPARTURES = (0.0, 0.01, 0.02, 0.04)
# Members take long to simulate, so each portfolio meets several draws of the departures.
DRAWS = 5


def simulate(members: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Give members' ids and costs without trend, with a row for each year and for the target."""
    member = np.arange(members)
    frailty = random.gamma(1, 1, members)
    ids = []
    costs = []
    for year in range(YEARS + 1):
        new = random.random(members) >= RENEWING
        member = np.where(new, year * members + np.arange(members), member)
        frailty[new] = random.gamma(1, 1, new.sum())
        costs.append(random.gamma(0.5 * random.poisson(3 * frailty), 200))
        ids.append(member)
    return np.array(ids), np.array(costs)


def forecast(member: np.ndarray, history: np.ndarray) -> tuple[CostOutlook, YearLevels]:
    """Give the outlook of a flat premium without the trend's error, and the years' levels."""
    totals = history.sum(axis=1)
    together = (member[:, None] == member).astype(np.float32)
    relative = history / history.mean(axis=1, keepdims=True) - 1
    chance = np.einsum("stm,sm,tm->st", together, relative, relative) / history.shape[1] ** 2
    sizes = np.full(YEARS, 1 / YEARS)
    levels = YearLevels(np.arange(1.0 - YEARS, 1), np.log(totals), chance, sizes)
    weights = levels.line_weights(1)
    expected = float(np.exp(weights @ levels.logs))

    deviation = history - history.mean()
    level = np.bincount(member.ravel(), deviation.ravel())
    own = np.bincount(member.ravel(), deviation.ravel() ** 2)
    squares = (deviation**2).sum(axis=1)
    ends = (deviation[0] * deviation[-1]) @ together[0, -1]
    sums = ResidualSums(
        squares=squares.sum(),
        cubes=(deviation**2 * deviation).sum(),
        level_squares=level @ level,
        level_cubes=level**2 @ level,
        mixed=level @ own,
        last_squares=squares[-1],
        renewal=ends * np.sqrt(squares / squares[0]).sum(),
    )
    growth = expected / totals.mean()
    outlook = CostOutlook(sums, expected, *(growth**power / YEARS for power in (1, 2, 3)))
    return outlook, levels


def trend_error(levels: YearLevels) -> float:
    return levels.error(1, levels.line_weights(1), levels.sizes, CONFIDENCE, None)


def study(members: int, portfolios: int, seed: int) -> np.ndarray:
    """For each of DEPARTURES: our coverage and the baseline's, then the two mean margins."""
    random = np.random.default_rng([seed, members])
    found = []
    for _ in range(portfolios):
        member, costs = simulate(members, random)
        costs *= (1 + TREND) ** np.arange(YEARS + 1)[:, None]
        alone, steady = forecast(member[:-1], costs[:-1])
        baseline = alone.margin(CONFIDENCE)
        for departures in DEPARTURES * DRAWS:
            moves = random.normal(0, departures, YEARS + 1)
            levels = dataclasses.replace(steady, logs=steady.logs + moves[:-1])
            ours = dataclasses.replace(alone, level_error=trend_error(levels)).margin(CONFIDENCE)
            expected = np.exp(levels.line_weights(1) @ levels.logs)
            excess = costs[-1].sum() * np.exp(moves[-1]) / expected - 1
            found.append([excess <= ours, excess <= baseline, ours, baseline])
    return np.reshape(found, (-1, len(DEPARTURES), 4)).mean(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=2_000)
    parser.add_argument("--portfolios", type=int, default=2_000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    print("| departures | coverage | by chance alone | mean margin | by chance alone |")
    found = study(given.members, given.portfolios, given.seed)
    for departures, row in zip(DEPARTURES, found, strict=True):
        print(f"| {departures:.0%} | {' | '.join(f'{each:.1%}' for each in row)} |")


if __name__ == "__main__":
    main()
