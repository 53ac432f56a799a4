"""How well `experience` rates simulated employers, and what many groups cost in time and memory.

python benchmarks/groups.py accuracy [--portfolios N]
python benchmarks/groups.py scale [--members N] [--groups N]
"""

import argparse
import resource
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from measure import measure

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.loading import load_prepared, read_portfolio
from mlpricing.models.base import Peer
from mlpricing.models.experience.estimator import Experience
from mlpricing.models.glm.estimator import Glm
from mlpricing.models.parts import PREMIUM
from mlpricing.models.restricted import Restricted
from mlpricing.models.sample import Sample
from mlpricing.progress import silenced
from mlpricing.tasks.pricing.reading import training_on

DATA = {"member": "id", "period": "year", "claims": "claims", "cost": "cost"}
FACTORS = {"age": "numeric", "sex": "categorical"}
GLM = {"estimator": "glm", "tune": False}
RENEWAL = {"estimator": "experience", "params": {"teacher": "glm", "group": "employer"}}


def simulate(
    seed: int, sizes: np.ndarray, years: int, spread: float, on: str = "frequency"
) -> pd.DataFrame:
    """Draw members with a lasting frailty, whose claims have a Pareto tail of index 1.8."""
    random = np.random.default_rng(seed)
    employer = np.repeat(np.arange(len(sizes)), sizes)
    count = len(employer)
    members = pd.DataFrame({"id": range(count), "employer": employer})
    members["effect"] = random.lognormal(-(spread**2) / 2, spread, len(sizes))[employer]
    members["age"] = random.integers(18, 65, count)
    members["sex"] = random.choice(["F", "M"], count)
    members["rate"] = 2 * np.exp((members["age"] - 40) / 30) * random.gamma(2, 0.5, count)
    rows = pd.concat([members.assign(year=2020 + year) for year in range(years)], ignore_index=True)
    rows["claims"] = random.poisson(rows["rate"] * (rows["effect"] if on == "frequency" else 1))
    whose = np.repeat(rows.index, rows["claims"])
    cost = np.bincount(whose, 200 * random.pareto(1.8, len(whose)), len(rows))
    return rows.assign(cost=cost * (rows["effect"] if on == "severity" else 1))


def sample_of(rows: pd.DataFrame) -> Sample:
    data = DATA | {"path": rows, "factors": FACTORS}
    document = {"name": "groups", "data": data, "models": [GLM, RENEWAL], "split": {"fraction": 0}}
    settings = load_experiment(document)
    with connect(threads=1) as connection, silenced():
        portfolio = read_portfolio(connection, settings.data, None, settings.carried_columns)
        prepared = load_prepared(connection, settings, portfolio)
        return Sample(
            training_on(prepared.training, prepared, settings, [], None).folding.cells, "total"
        )


def renewal(sample: Sample, **params: Any) -> Experience:
    teacher = Peer(Restricted(Glm(), tuple(FACTORS)).fit_sample(sample), [])
    return Experience("employer", "glm", **params).fit_sample(sample, {"glm": teacher})


def log_error(rows: pd.DataFrame, sample: Sample, **params: Any) -> float:
    """Give the mean squared error of the groups' log modifications, about the book's level."""
    table = renewal(sample, **params).tables(sample, [])["groups.csv"]
    effect = rows.groupby("employer")["effect"].first()[table["group"].astype(int)].to_numpy()
    effect = effect / np.average(effect, weights=table["exposure"] * table["manual_premium"])
    return float(np.mean(np.log(table["modification"] / effect) ** 2))


def accuracy(portfolios: int) -> None:
    sizes = np.geomspace(5, 600, 300).astype(int)
    for on in ("frequency", "severity"):
        errors = []
        for seed in range(portfolios):
            rows = simulate(seed, sizes, 3, 0.2, on)
            sample = sample_of(rows)
            formula = log_error(rows, sample, pooling=False, credibility="buhlmann_straub")
            errors.append((log_error(rows, sample), formula))
        ours, formula = np.sqrt(np.mean(errors, axis=0))
        print(
            f"Groups differ in {on}: a group's log premium errs by {ours:.3f}, and by "
            f"{formula:.3f} under Bühlmann-Straub on unpooled totals: {ours / formula:.2f} times"
        )
    losses = []
    for seed in range(portfolios):
        train, held = sample_of(simulate(seed, sizes, 3, 0.0)).split(1, 0)
        model = renewal(train)
        ours, teacher = (
            2 * PREMIUM.loss(held["cost"], held["exposure"], own.price(held.codes).premium).sum()
            - 8 * held["cost_root"].sum()
            for own in (model, model.teacher_)
        )
        losses.append(ours / teacher - 1)
    print(
        f"Groups do not differ: held-out deviance is {np.mean(losses):+.3%} from the teacher's, "
        f"and {max(losses):+.3%} at worst"
    )


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def scale(members: int, groups: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        simulate(0, np.full(groups, members // groups), 1, 0.2).to_parquet(folder / "rows.parquet")
        data = DATA | {"path": "rows.parquet", "factors": FACTORS}
        for name, models in (("teacher", [GLM]), ("experience", [GLM, RENEWAL])):
            document = {"name": name, "data": data, "models": models}
            (folder / "plan.yaml").write_text(yaml.safe_dump(document))
            before = processor_seconds()
            usage = measure(
                [sys.executable, "-m", "mlpricing", "run", "plan.yaml", "--out", name], folder
            )
            print(
                f"{members:,} members in {groups:,} groups, {name}: {usage.seconds:.1f} s, "
                f"{processor_seconds() - before:.1f} s of processor time, {usage.peak_mb:.0f} MB"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["accuracy", "scale"])
    parser.add_argument("--portfolios", type=int, default=10)
    parser.add_argument("--members", type=int, default=2_000_000)
    parser.add_argument("--groups", type=int, default=50_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "accuracy":
        accuracy(options.portfolios)
    else:
        scale(options.members, options.groups)


if __name__ == "__main__":
    main()
