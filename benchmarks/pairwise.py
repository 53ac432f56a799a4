"""Whether options still give the true price when they are combined, on simulated portfolios.

Each round crosses the options pairwise: any two values that can go together meet in some
experiment. An experiment passes if its prices, totals and noise are true within their sampling
error, or if a warning names the cause. Warnings on sound data are counted. The baseline is another
checkout, given by PYTHONPATH, which `--whole` runs through `mlpricing.run`.

    python benchmarks/pairwise.py [--rounds 10] [--members 6000] [--whole]
"""

import argparse
import contextlib
import io
import itertools
import json
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gamma

import mlpricing

OPTIONS = {
    "rows": ("yearly", "monthly", "dated"),
    "files": (1, 2),
    "trend": (0.0, 0.12),
    "index": (False, True),
    "control": (None, "period", "channel"),
    "shock": (False, True),
    "cap": (False, True),
    "time_split": (False, True),
    "refit": (False, True),
    "benefits": (1, 2),
    "sharing": (None, "share", "deductible"),
    "margin": (None, "confidence"),
}
MONTHS = pd.period_range("2021-01", "2023-12", freq="M")
SEASON = 1 + 0.25 * np.cos(2 * np.pi * MONTHS.month.to_numpy() / 12)
# For each benefit: claims a year of the young and of the old, and the mean claim in 2021.
BENEFITS = {"visits": ((5.0, 7.0), 60.0), "hospital": ((0.2, 0.8), 400.0)}
SHAPE, FRAILTY, BROKER, SHOCK, DEDUCTIBLE, SHARE = 2.0, 5.0, 1.5, -0.2, 50.0, 0.9
# In standard errors; and for a standard deviation, as a share of it.
TOLERANCE, NOISE_TOLERANCE = 3.5, 0.2

Choice = dict[str, Any]


def is_possible(choice: Choice) -> bool:
    return choice["sharing"] != "deductible" or choice["files"] == 2


def is_sound(choice: Choice) -> bool:
    """Whether the experiment says all that is true of its data."""
    return not choice["trend"] or choice["index"] or choice["control"] == "period"


def crossed(random: np.random.Generator) -> list[Choice]:
    """Few choices that hold every possible pair of values, each the best of many drawn."""

    def pairs(choice: Choice) -> set:
        return set(itertools.combinations(choice.items(), 2))

    drawn = [{n: own[random.integers(len(own))] for n, own in OPTIONS.items()} for _ in range(3000)]
    pool = [(choice, pairs(choice)) for choice in drawn if is_possible(choice)]
    lacking, chosen = set().union(*(own for _, own in pool)), []
    while lacking:
        choice, own = max(pool, key=lambda each: len(each[1] & lacking))
        chosen.append(choice)
        lacking -= own
    return chosen


@dataclass(frozen=True)
class Plan:
    """Simulated members, each with a `first` month of cover, and their claims."""

    choice: Choice
    members: pd.DataFrame
    claims: pd.DataFrame

    @property
    def benefits(self) -> list[str]:
        return list(BENEFITS)[: self.choice["benefits"]]


def simulate(choice: Choice, count: int, random: np.random.Generator) -> Plan:
    members = pd.DataFrame({"id": np.arange(count), "old": random.integers(2, size=count)})
    members["age"] = 30 + 30 * members["old"]
    members["channel"] = random.choice(["direct", "broker"], count, p=[0.6, 0.4])
    members["first"] = np.where(random.random(count) < 0.1, random.integers(12, size=count), 0)
    by_broker = (members["channel"] == "broker") & (choice["control"] == "channel")
    members["level"] = np.where(by_broker, BROKER, 1.0)
    usage = SEASON * np.where(choice["shock"] & (MONTHS.year == 2022), 1 + SHOCK, 1) / 12
    covered = np.arange(len(MONTHS)) >= members[["first"]].to_numpy()
    own = members["level"].to_numpy() * random.gamma(FRAILTY, 1 / FRAILTY, count)
    claims = []
    for name, (rates, mean) in list(BENEFITS.items())[: choice["benefits"]]:
        counts = random.poisson(np.outer(own * np.take(rates, members["old"]), usage) * covered)
        member, month = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(MONTHS))
        amount = random.gamma(SHAPE, mean * (1 + choice["trend"]) ** (month // 12) / SHAPE)
        claims.append(pd.DataFrame({"id": member, "at": month, "kind": name, "amount": amount}))
    return Plan(choice, members, pd.concat(claims, ignore_index=True).round({"amount": 2}))


def data_of(plan: Plan) -> dict[str, Any]:
    choice, claims, starts = plan.choice, plan.claims, MONTHS.to_timestamp()
    length = 1 if choice["rows"] == "monthly" else 12
    rows = plan.members.merge(pd.DataFrame({"at": range(0, len(MONTHS), length)}), how="cross")
    rows = rows[rows["at"] + length > rows["first"]]
    first = np.maximum(rows["at"], rows["first"])
    rows = rows.assign(
        period=np.take(periods_of(choice), rows["at"] // length),
        years=(rows["at"] + length - first) / 12,
        start=starts[first],
        end=MONTHS.to_timestamp(how="end").normalize()[rows["at"] + length - 1],
    )
    dates = {"start": "start", "end": "end", "inclusive": True}
    data: dict[str, Any] = {"member": "id", "period": "period"}
    data["exposure"] = dates if choice["rows"] == "dated" else "years"
    data["factors"] = {"age": {"bands": [0, 50]}}
    if choice["files"] == 1:
        for name in plan.benefits:
            own = claims[claims["kind"] == name]
            sums = own.groupby(["id", own["at"] // length * length])["amount"].agg(["size", "sum"])
            rows = rows.join(sums.add_prefix(name).astype(float), on=["id", "at"])
        columns = {name: {"claims": f"{name}size", "cost": f"{name}sum"} for name in plan.benefits}
        outcomes = {"benefits": columns} if len(columns) > 1 else columns["visits"]
        return data | outcomes | {"path": rows.fillna(0)}
    lines = claims.assign(day=starts[claims["at"]] + pd.to_timedelta(claims.index % 28, "D"))
    file = {"path": lines, "cost": "amount", "date": "day"}
    data["claims_file"] = file | ({"benefit": "kind"} if choice["benefits"] > 1 else {})
    if choice["rows"] == "dated":
        rows = rows.drop_duplicates("id").drop(columns="period").assign(end=rows["end"].max())
        data["exposure"] = dates | {"cut": "year"}
    return data | {"path": rows}


def periods_of(choice: Choice) -> list[str]:
    return list(map(str, MONTHS if choice["rows"] == "monthly" else MONTHS.year.unique()))


def experiment_of(plan: Plan) -> dict[str, Any]:
    """What an actuary who knows the trend and the shock would write, to price 2024."""
    choice, data, periods = plan.choice, data_of(plan), periods_of(plan.choice)
    growth, base = 1 + choice["trend"], 2022 if choice["time_split"] else 2023
    premium: dict[str, Any] = {"target_period": 2024}
    if choice["time_split"] and choice["refit"]:
        premium["base_period"] = base = 2023
    premium["severity_factors"] = {"inflation": growth ** (2024 - base) - 1}
    if choice["sharing"]:
        premium["cost_sharing"] = (
            SHARE if choice["sharing"] == "share" else {"deductible": DEDUCTIBLE}
        )
    if choice["margin"]:
        premium["margin"] = {"confidence": 0.95}
    if choice["index"]:
        data["index"] = {at: growth ** (int(at[:4]) - 2021) for at in [*periods, "2023"]}
    if choice["control"]:
        data["controls"] = [choice["control"]]
    if choice["cap"]:
        data["cap"] = {"quantile": 0.998}
    experiment = {"name": "pairwise", "data": data, "premium": premium, "cv": {"folds": 2}}
    experiment |= {"models": [{"estimator": "glm", "tune": False}], "refit": choice["refit"]}
    if choice["time_split"]:
        experiment["split"] = {"from_period": periods[2 * len(periods) // 3]}
    if choice["shock"]:
        experiment["shock"] = {"effects": {at: SHOCK for at in periods if at.startswith("2022")}}
    return experiment


def moments(plan: Plan, deductible: float) -> tuple[np.ndarray, np.ndarray]:
    """For each member, the true mean and variance of the amounts above a deductible in 2024."""
    mean, squares = np.zeros((2, len(plan.members)))
    for name in plan.benefits:
        rates, size = BENEFITS[name]
        claims = np.take(rates, plan.members["old"]) * plan.members["level"].to_numpy()
        scale = size * (1 + plan.choice["trend"]) ** 3 / SHAPE
        # E[X^k; X > deductible] of a gamma claim.
        above = [
            gamma.moment(k, SHAPE, scale=scale) * gamma.sf(deductible / scale, SHAPE + k)
            for k in range(3)
        ]
        mean += claims * (above[1] - deductible * above[0])
        squares += claims * (above[2] - 2 * deductible * above[1] + deductible**2 * above[0])
    return mean, squares + mean**2 / FRAILTY


def priced(experiment: dict[str, Any], store: str | None) -> tuple[Any, dict[str, Any]]:
    """The GLM's prices of a young and an old member, and its risk.json.

    Without an MLflow `store`, it takes only the steps that give them.
    """
    probes = pd.DataFrame({"age": [30, 60]})
    with tempfile.TemporaryDirectory() as scratch:
        if store:
            mlpricing.run(experiment, Path(scratch, "out"), tracking_uri=store, workers=1)
            folder = Path(scratch, "out", "models", "glm")
            return mlpricing.quote(folder, probes), json.loads((folder / "risk.json").read_text())
        from mlpricing.config.loading import load_experiment
        from mlpricing.evaluation.workers.executor import LocalExecutor
        from mlpricing.tasks import pricing
        from mlpricing.tasks.base import Workspace

        workspace = Workspace(Path(scratch), LocalExecutor(1))
        with contextlib.closing(workspace.portfolios):
            inputs = pricing.with_links(
                pricing.read(load_experiment(experiment), workspace), workspace
            )
            found = pricing.add_loadings(inputs, pricing.rank_models(inputs, workspace))["glm"]
        return found.model.predict(probes), found.tables["risk.json"]


def faults_of(plan: Plan, prices: pd.DataFrame, risk: dict[str, Any]) -> list[str]:
    choice, old, faults = plan.choice, plan.members["old"].to_numpy(), []

    def compare(name: str, found: float, mean: np.ndarray, variance: np.ndarray) -> None:
        # The least that any experiment here rests on: one year of four members in five.
        error = np.sqrt(variance.sum() / 0.8) / mean.sum()
        if abs(found / mean.sum() - 1) > TOLERANCE * error:
            faults.append(f"{name} {found / mean.sum() - 1:+.1%}")

    cost, spread = moments(plan, 0.0)
    paid = moments(plan, DEDUCTIBLE) if choice["sharing"] == "deductible" else (cost, spread)
    share = SHARE if choice["sharing"] == "share" else 1.0
    charged = prices["commercial_premium"].to_numpy()[old] / (1 + risk["margin"]) / share
    for name, group in (("all", old >= 0), ("young", old == 0), ("old", old == 1)):
        compare(f"price of {name}", charged[group].sum(), paid[0][group], paid[1][group])
    compare("expected cost", risk["expected_cost"], cost, spread)
    # The risk is that of what the plan pays.
    paid_deviation = share * np.sqrt(paid[1].sum())
    noise = risk["process_std_dev"] * risk["cost_sharing"] / paid_deviation - 1
    if abs(noise) > NOISE_TOLERANCE:
        faults.append(f"standard deviation {noise:+.0%}")
    if choice["margin"] and not 0 < risk["margin"] < 4 * np.sqrt(paid[1].sum()) / paid[0].sum():
        faults.append(f"margin {risk['margin']:.1%}")
    return faults


def trial(choice: Choice, members: int, seed: Any, store: str | None = None) -> tuple[list, list]:
    """What is wrong with the prices of one simulated plan, and the warnings given."""
    plan = simulate(choice, members, np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("always", mlpricing.PricingWarning)
        try:
            faults = faults_of(plan, *priced(experiment_of(plan), store))
        except mlpricing.InputError as error:
            faults = [f"refused: {error}"]
    return faults, [
        str(each.message) for each in caught if each.category is mlpricing.PricingWarning
    ]


def names_the_trend(said: list[str]) -> bool:
    return any("data.index" in text and "data.controls" in text for text in said)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--members", type=int, default=6_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--whole", action="store_true", help="through mlpricing.run and quote")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(study(given, f"sqlite:///{scratch}/mlflow.db" if given.whole else None).to_string())


def study(given: argparse.Namespace, store: str | None) -> pd.DataFrame:
    found = []
    for turn in range(given.rounds):
        for place, choice in enumerate(crossed(np.random.default_rng([given.seed, turn]))):
            faults, said = trial(choice, given.members, [given.seed, turn, place], store)
            sound, refused = is_sound(choice), any("refused" in each for each in faults)
            silent = bool(faults) and not refused and (sound or not names_the_trend(said))
            if silent or refused or (sound and said):
                print(choice, faults, said, flush=True)
            counts = {"true price": not faults, "warned": bool(said), "refused": refused}
            found.append({"sound": sound, "experiments": 1, **counts, "silently wrong": silent})
    return pd.DataFrame(found).groupby("sound").sum()


if __name__ == "__main__":
    main()
