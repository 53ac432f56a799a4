"""Simulated and public panels, in two halves: one to choose designs on, and one to report."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from simulated_series import KINDS, simulate
from statsmodels import datasets

from mlpricing.data.series.loading import panel_of
from mlpricing.data.series.panel import Panel

HALVES = ("choose", "report")
# The series in a panel, and the number of such panels of each kind.
SIZES = {"few": (5, 12), "many": (30, 4)}
_FIRST_SEED = 30_000


@dataclass(frozen=True)
class Case:
    """A panel, and the numbers of steps known at its origins. Cases of one name are pooled."""

    name: str
    panel: Panel
    horizon: int
    origins: tuple[int, ...]


def simulated_cases(half: str) -> Iterator[Case]:
    for number, kind in enumerate(KINDS):
        for size, (series, panels) in SIZES.items():
            for repeat in range(panels):
                seed = _FIRST_SEED + 1000 * number + 500 * HALVES.index(half) + 10 * series + repeat
                known = (48, 60, 72, 96)[repeat % 4]
                panel = Panel.of(simulate(kind, series, known + 12, seed))
                yield Case(f"{kind}, {size}", panel, 12, (known,))


def public_cases(half: str, data: Path) -> Iterator[Case]:
    """Each source's series go to the halves in turn, so the halves share its events."""
    medicaid = _half(panel_of(pd.read_csv(data / "medicaid_enrolment.csv")), half)
    yield _case("Medicaid, many", medicaid, 12, 5)
    yield _case("Medicaid, few", medicaid.select(range(5)), 12, 5)
    weekly = _half(panel_of(pd.read_csv(data / "scotland_emergency_weekly.csv")), half)
    yield _case("Scottish emergencies", weekly, 26, 8)
    macro = datasets.macrodata.load_pandas().data
    levels = macro[["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi", "m1", "pop"]]
    yield _case("US economy", _half(Panel.of(levels.T, "1959-Q1", "quarterly"), half), 8, 10)
    fertility = datasets.fertility.load_pandas().data.loc[:, "1960":"2011"].dropna()[::3]
    yield _case("fertility", _half(Panel.of(fertility, "1960", "yearly"), half), 5, 4)


def _half(panel: Panel, half: str) -> Panel:
    """Every other series, the largest first."""
    order = np.argsort(-np.nanmean(panel.values, axis=1), kind="stable")
    return panel.select(order[HALVES.index(half) :: 2])


def _case(name: str, panel: Panel, horizon: int, count: int) -> Case:
    origins = tuple(panel.length - horizon * block for block in range(count, 0, -1))
    return Case(name, panel, horizon, origins)
