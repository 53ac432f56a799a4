"""A stop-loss premium's error, and how often its 95% margin covers a year, on simulated truth.

A member's cost is the premium times a ratio with a Pareto tail. Each portfolio is priced from one
year of its own. The baseline is that year's own payments, known as the burning cost.

    python benchmarks/stop_loss.py [--members 50000] [--portfolios 300] [--tail 2.5]
"""

import argparse

import numpy as np

from mlpricing.premium.margin.outlook import CostOutlook, ResidualSums
from mlpricing.premium.plans.pricing import plan_outlook
from mlpricing.premium.plans.scenarios import MemberYears, learn_distribution
from mlpricing.scoring.plans import Plan, PlanPrices

MULTIPLES = (10, 25)
CONFIDENCE = 0.95
# The share of members with any cost, and the premiums of eight equal groups.
USERS = 0.7
PREMIUMS = np.geomspace(400, 2400, 8)
# Further years on which each margin is tried.
TRIES = 5


def simulate(premium: np.ndarray, tail: float, random: np.random.Generator) -> np.ndarray:
    ratio = random.pareto(tail, len(premium)) * (tail - 1) / USERS
    return premium * ratio * (random.random(len(premium)) < USERS)


def true_payments(premium: np.ndarray, tail: float, deductible: float) -> float:
    scale = premium * (tail - 1) / USERS
    return float(premium @ (1 + deductible / scale) ** (1 - tail))


def one_portfolio(members: int, tail: float, random: np.random.Generator) -> list[list[float]]:
    """For each of MULTIPLES: our error, the baseline's, our coverage and our margin."""
    group = np.arange(members) % len(PREMIUMS)
    truth = PREMIUMS[group]
    cost = simulate(truth, tail, random)
    premium = (np.bincount(group, cost) / np.bincount(group))[group]
    ones = np.ones(members)
    years = MemberYears(
        member=np.arange(members), premium=premium, cost=cost, claims=ones, weight=ones
    )
    plans = {str(each): Plan(deductible=each * PREMIUMS.mean()) for each in MULTIPLES}
    prices = PlanPrices(
        distributions={None: learn_distribution(years, 5)},
        plans=plans,
        loadings=dict.fromkeys(plans, 1.0),
    )
    squares, cubes = (float(((cost - premium) ** power).sum()) for power in (2, 3))
    whole = CostOutlook(ResidualSums(squares, cubes, squares, cubes, cubes), cost.sum(), 1, 1, 1)
    later = [simulate(truth, tail, random) for _ in range(TRIES)]
    found = []
    for name, plan in plans.items():
        expected = prices.prices({"total": premium})[f"premium_{name}"].sum()
        margin = plan_outlook(prices, name, years, years, whole, expected, 1).margin(CONFIDENCE)
        covered = [plan.pays(year, ones).sum() <= expected * (1 + margin) for year in later]
        right = true_payments(truth, tail, plan.deductible)
        burning = plan.pays(cost, ones).sum()
        found.append([expected / right - 1, burning / right - 1, np.mean(covered), margin])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=50_000)
    parser.add_argument("--portfolios", type=int, default=300)
    parser.add_argument("--tail", type=float, default=2.5, help="the Pareto index")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    random = np.random.default_rng(given.seed)
    found = np.array(
        [one_portfolio(given.members, given.tail, random) for _ in range(given.portfolios)]
    )
    print("| times the mean | bias | mean error | the baseline's | coverage | mean margin |")
    for multiple, own in zip(MULTIPLES, found.transpose(1, 2, 0), strict=True):
        error, baseline, covered, margin = own
        figures = (error, np.abs(error), np.abs(baseline), covered, margin)
        print(f"| {multiple} | {' | '.join(f'{each.mean():.1%}' for each in figures)} |")


if __name__ == "__main__":
    main()
