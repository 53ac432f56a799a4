"""How often the 95% margin covers next year's cost, over simulated portfolios.

Each portfolio is priced from its own history. Counts are negative binomial with size 0.23, as the
visits of a European health fund are. The baseline is the classic formula, z·sd / mean under Poisson
counts.

    python benchmarks/margin.py [--members 200000] [--portfolios 1000]
"""

import argparse
from dataclasses import dataclass

import numpy as np

from mlpricing.premium.margin.distribution import poisson_total
from mlpricing.premium.margin.outlook import CostOutlook, ResidualSums

SIZE, CONFIDENCE = 0.23, 0.95
# Four equal cells, each priced at its own mean.
FREQUENCIES = np.array([0.1, 0.2, 0.4, 0.9])


@dataclass(frozen=True)
class Scenario:
    name: str
    years: int = 1
    # The share of members who stay each year, with their frailty. The rest are replaced.
    renewing: float = 0.0
    # Of the logarithm of one claim.
    spread: float = 0.8


SCENARIOS = (
    Scenario("one year, new members"),
    Scenario("one year, new members, heavy tail", spread=1.5),
    Scenario("three years, 85% renew", years=3, renewing=0.85),
    Scenario("one year, 85% renew", renewing=0.85),
)


def deviations_of(member: np.ndarray, deviation: np.ndarray) -> ResidualSums:
    """What a run sums in DuckDB, from arrays with a row for each year."""
    level = np.bincount(member.ravel(), deviation.ravel())
    own = np.bincount(member.ravel(), deviation.ravel() ** 2)
    squares = (deviation**2).sum(axis=1)
    last, renewal = 0.0, 0.0
    if len(deviation) > 1:
        ends = (deviation[0] * deviation[-1])[member[0] == member[-1]].sum()
        last, renewal = squares[-1], ends * np.sqrt(squares / squares[0]).sum()
    cubes = (deviation * deviation * deviation).sum()
    return ResidualSums(
        squares.sum(), cubes, level @ level, level**2 @ level, level @ own, last, renewal
    )


def covered(scenario: Scenario, members: int, random: np.random.Generator) -> list[float]:
    """For one portfolio: whether our margin and the classic one cover, then the two margins."""
    cell = np.arange(members) % len(FREQUENCIES)
    member, frailty = np.arange(members), random.gamma(SIZE, 1 / SIZE, members)
    ids, costs, claims = [], [], []
    for year in range(scenario.years + 1):
        if year:
            new = random.random(members) >= scenario.renewing
            member = member + year * members * new
            frailty[new] = random.gamma(SIZE, 1 / SIZE, new.sum())
        claimant = np.repeat(np.arange(members), random.poisson(FREQUENCIES[cell] * frailty))
        claims.append(random.lognormal(5, scenario.spread, len(claimant)))
        costs.append(np.bincount(claimant, claims[-1], members))
        ids.append(member)
    history, amounts = np.array(costs[:-1]), np.concatenate(claims[:-1])
    premium = (np.bincount(cell, history.mean(axis=0)) / np.bincount(cell))[cell]
    expected, share = premium.sum(), 1 / scenario.years
    deviations = deviations_of(np.array(ids[:-1]), history - premium)
    ours = CostOutlook(deviations, expected, share, share, share).margin(CONFIDENCE)
    moments = amounts.mean(), (amounts**2).mean(), (amounts**3).mean()
    classic = poisson_total(len(amounts) * share, moments).classic_margin(CONFIDENCE)
    excess = costs[-1].sum() / expected - 1
    return [excess <= ours, excess <= classic, ours, classic]


def study(scenario: Scenario, members: int, portfolios: int, seed: int = 0) -> np.ndarray:
    random = np.random.default_rng([seed, members])
    return np.mean([covered(scenario, members, random) for _ in range(portfolios)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=2_000)
    parser.add_argument("--portfolios", type=int, default=2_500)
    parser.add_argument("--scenarios", type=int, default=len(SCENARIOS), help="the first so many")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    print("| history | coverage | classic coverage | mean margin | classic margin |")
    for scenario in SCENARIOS[: given.scenarios]:
        found = study(scenario, given.members, given.portfolios, given.seed)
        print(f"| {scenario.name} | {' | '.join(f'{each:.1%}' for each in found)} |", flush=True)


if __name__ == "__main__":
    main()
