"""How trustworthy the shock intervals are, on quiet real windows and on simulated series.

    python benchmarks/shock.py quiet SCOTLAND.csv [--every 4]
    python benchmarks/shock.py simulated [--series 200] [--only TEXT]

The baseline beside each figure is the same model without its placebo calibration.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mlpricing.config.forecast import SeriesData
from mlpricing.data.series.loading import load_panel
from mlpricing.data.series.panel import Array, Panel
from mlpricing.evaluation.shock.effects import measure_effect
from mlpricing.models.forecasters.bsts.estimator import Bsts

NAMED = ("2018-03-18", "2018-09-02", "2019-03-17", "2019-09-01")
LAST_QUIET = "2020-03-08"
WEEKS = 16
DROP = 0.1


def judge(panel: Panel, start: int, weeks: int = WEEKS) -> dict[str, int]:
    """How many series show an effect in a quiet window, and how many find a drop put into it."""
    model = Bsts().fit(panel.until(start), weeks)
    plain = {**model.state_, "widening": np.ones_like(model.state_["widening"])}
    models = {"": model, " uncalibrated": Bsts().restore(model.history_, plain, model.widths_)}
    steps = np.arange(weeks)
    counts: dict[str, int] = {}
    for label, each in models.items():
        false = found = 0
        for row, observed in enumerate(panel.values[:, start : start + weeks]):
            paths = each.paths(row, weeks, {})
            quiet = measure_effect(observed, paths, steps)
            false += quiet.lower > 0 or quiet.upper < 0
            found += measure_effect((1 - DROP) * observed, paths, steps).upper < 0
        counts |= {f"false{label}": false, f"found{label}": found}
    return counts


def quiet(path: str, every: int) -> None:
    panel = load_panel(SeriesData(path=path, series="board", time="week", value="attendances"))
    named = [panel.times.index(day) for day in NAMED]
    last = panel.times.index(LAST_QUIET) + 1 - WEEKS
    others = [start for start in range(last, 103, -every) if start not in named][::-1]
    for title, starts in (("The four named windows", named), ("Other windows", others)):
        table = pd.DataFrame({panel.times[start]: judge(panel, start) for start in starts}).T
        print(f"{title}, {len(panel.names)} boards each\n{table.to_string()}")
        print(f"Per 56 intervals:\n{(table.mean() * 4).round(1).to_string()}\n")


def simulate(
    random: np.random.Generator,
    count: int,
    length: int,
    mean: float = 2000,
    level_step: float = 0.004,
    noise: float = 0.025,
    tails: float = 1000,
    missing: float = 0,
) -> Array:
    """Poisson counts about a drifting level, seasons and AR(1) noise with Student's t steps."""
    years = np.arange(length) / 52.18
    phases = random.uniform(0, 2 * np.pi, (2, count, 1))
    logs = 0.1 * np.sin(2 * np.pi * years + phases[0]) + 0.04 * np.sin(
        4 * np.pi * years + phases[1]
    )
    logs += random.normal(0, 0.02, (count, 1)) * years
    logs += random.normal(0, level_step, (count, length)).cumsum(axis=1)
    logs += lfilter([1], [1, -0.5], noise * random.standard_t(tails, (count, length)), axis=1)
    values = random.poisson(mean * np.exp(logs)).astype(float)
    values[:, random.random(length) < missing] = np.nan
    return values


def simulated(series: int, only: str) -> None:
    cases: dict[str, tuple[int, int, dict[str, float]]] = {
        "4 years, 16 weeks": (209, 16, {}),
        "4 years, 52 weeks": (209, 52, {}),
        "2 years": (104, 16, {}),
        "1 year": (52, 16, {}),
        "steady level": (209, 16, {"level_step": 0}),
        "restless level": (209, 16, {"level_step": 0.02}),
        "heavy tails": (209, 16, {"tails": 3}),
        "10% of weeks missing": (209, 16, {"missing": 0.1}),
        "5 claims a week": (209, 16, {"mean": 5}),
        "2 claims a week": (209, 16, {"mean": 2}),
        "1 claim in 4 weeks": (209, 52, {"mean": 0.25}),
    }
    rows = {}
    for seed, (name, (baseline, weeks, options)) in enumerate(cases.items()):
        if only not in name:
            continue
        values = simulate(np.random.default_rng(seed), series, baseline + weeks, **options)
        # An effect multiplies the observed values, so its interval covers it exactly when the
        # interval of the untouched series covers zero.
        panels = [Panel.of(rows, "2015-01-04", "weekly") for rows in np.split(values, series // 10)]
        counts = pd.DataFrame([judge(panel, baseline, weeks) for panel in panels]).sum() / series
        rows[name] = {
            "coverage": 1 - counts["false"],
            "uncalibrated": 1 - counts["false uncalibrated"],
        }
    print(f"Coverage of the 95% interval, {series} simulated series a case")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(dest="study", required=True)
    real = studies.add_parser("quiet")
    real.add_argument("path")
    real.add_argument("--every", type=int, default=4, help="weeks between the other windows")
    made = studies.add_parser("simulated")
    made.add_argument("--series", type=int, default=200, help="a multiple of 10")
    made.add_argument("--only", default="", help="the cases with this in their name")
    options = parser.parse_args()
    if options.study == "quiet":
        quiet(options.path, options.every)
    else:
        simulated(options.series, options.only)
