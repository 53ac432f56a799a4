"""How often the 95% interval of the gap between two models covers the true gap.

Each simulated portfolio has heavy-tailed claims, and members whose own risk lasts over their
years. Two tariffs are cross-validated on it. The true gap is that of the folds' fitted tariffs on
new members, which the simulation knows exactly. The baseline is 1.96 standard errors of the folds'
means.

    python benchmarks/gaps.py --portfolios 400
    python benchmarks/gaps.py --share-of experiments/demo.yaml

The second gives the share of a run's processor time that its intervals and checks take.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable

import numpy as np

import mlpricing
from mlpricing.config.metric import METRICS
from mlpricing.evaluation.gaps import Gap, fold_gap
from mlpricing.evaluation.pricing import held_out, repeats
from mlpricing.evaluation.pricing.held_out_rows import HeldOutBatch
from mlpricing.evaluation.pricing.member_losses import FoldSums, summed
from mlpricing.tasks import pricing

LEVELS = 6
# Two factors of equal strength, and the true premium of each pair of their levels.
EFFECTS = np.exp(np.linspace(-0.5, 0.5, LEVELS))
FREQUENCY = 2 * np.outer(EFFECTS, EFFECTS)
SEVERITY = 100.0
# By name, the factors of the two tariffs.
PAIRS = {"equally good": ((0,), (1,)), "one better": ((0,), (0, 1))}
PARETO_SHAPE = 2.2


def claim_sizes(tail: str, count: int, chance: np.random.Generator) -> np.ndarray:
    if tail == "lognormal":
        return SEVERITY * chance.lognormal(-(1.5**2) / 2, 1.5, count)
    return SEVERITY * (PARETO_SHAPE - 1) * chance.pareto(PARETO_SHAPE, count)


def tariff(levels: np.ndarray, cost: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Fit multipliers by marginal totals, and give the premium of each pair of levels."""
    table = np.ones((LEVELS, LEVELS))
    for factor in factors * 3:
        step = np.bincount(levels[factor], cost) / np.bincount(levels[factor], table[tuple(levels)])
        table *= np.expand_dims(step, 1 - factor)
    return table


def deviance(cost: np.ndarray, premium: np.ndarray) -> np.ndarray:
    return 4 * (cost / np.sqrt(premium) + np.sqrt(premium) - 2 * np.sqrt(cost))


def portfolio(
    members: int, years: int, folds: int, tail: str, pair: str, seed: int
) -> tuple[Gap, Gap, float]:
    """Give the gap as members and as folds measure it, and the true one."""
    chance = np.random.default_rng(seed)
    member = np.repeat(np.arange(members), years)
    levels = chance.integers(LEVELS, size=(2, members))[:, member]
    claims = chance.poisson(FREQUENCY[tuple(levels)] * chance.gamma(1, 1, members)[member])
    sizes = claim_sizes(tail, claims.sum(), chance)
    cost = np.bincount(np.repeat(np.arange(len(member)), claims), sizes, len(member))
    fold = member % folds

    prices = {}
    scores = {}
    truths = []
    for label, factors in zip("ab", PAIRS[pair], strict=True):
        tables = [tariff(levels[:, fold != at], cost[fold != at], factors) for at in range(folds)]
        prices[label] = np.array(tables)[fold, *levels]
        scores[label] = np.bincount(fold, deviance(cost, prices[label])) / np.bincount(fold)
        # The part of the deviance that differs between models is linear in the cost.
        truths.append(deviance(FREQUENCY * SEVERITY, np.array(tables)).mean())
    batch = HeldOutBatch(
        member=member.astype(np.uint64),
        unit=member.astype(np.uint64),
        fold=fold,
        cell=fold,
        exposure=np.ones(len(member)),
        claims=claims,
        cost=cost,
        prices=prices,
        columns={},
    )
    sums = FoldSums(np.bincount(fold), np.bincount(fold, cost), np.bincount(fold, cost**2))
    losses = summed(METRICS["premium_deviance"], [batch], sums, scores)
    by_folds = fold_gap(list(scores["a"]), list(scores["b"]))
    return losses["a"].gap_to(losses["b"]), by_folds, truths[0] - truths[1]


def time_within(experiment: str) -> None:
    spent = []

    def timed(function: Callable) -> Callable:
        def call(*arguments: object) -> object:
            start = time.process_time()
            found = function(*arguments)
            spent.append(time.process_time() - start)
            return found

        return call

    repeats.member_losses = timed(repeats.member_losses)
    held_out._widening = timed(held_out._widening)
    pricing.check_prices = timed(pricing.check_prices)
    with tempfile.TemporaryDirectory() as scratch:
        store = f"sqlite:///{scratch}/mlflow.db"
        mlpricing.run(experiment, f"{scratch}/out", tracking_uri=store, workers=1)
    print(f"Intervals and checks: {sum(spent):.2f} s of {time.process_time():.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=400)
    parser.add_argument("--members", type=int, default=3000)
    parser.add_argument("--share-of", metavar="EXPERIMENT")
    asked = parser.parse_args()
    if asked.share_of:
        time_within(asked.share_of)
        return
    print("| claims | years | models | folds | members' interval covers | folds' means cover |")
    print("| --- | --- | --- | --- | --- | --- |")
    designs = itertools.product(("lognormal", "Pareto"), (1, 4), PAIRS, (3, 10))
    for number, (tail, years, pair, folds) in enumerate(designs):
        seeds = range(number * asked.portfolios, (number + 1) * asked.portfolios)
        found = [portfolio(asked.members, years, folds, tail, pair, seed) for seed in seeds]
        ours = np.mean([gap.lower <= truth <= gap.upper for gap, _, truth in found])
        usual = np.mean([abs(gap.gap - truth) <= 1.96 * gap.std_error for _, gap, truth in found])
        print(f"| {tail} | {years} | {pair} | {folds} | {ours:.1%} | {usual:.1%} |", flush=True)


if __name__ == "__main__":
    main()
