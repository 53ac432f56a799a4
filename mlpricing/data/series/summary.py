"""What a panel holds, and what about its series a user should know."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.data.series.days_off import named_times, times_off
from mlpricing.data.series.panel import Panel, closing_zeros, without_dropouts

# What is done about each kind of series. Those in `_WARNINGS` can move a total.
_TREATMENTS = {
    "gaps": ("Gaps", "They are bridged for fitting and left out of the scores."),
    "carried": (
        "Figures that were carried forward between counts",
        "Such a series moves at every step elsewhere, so its repeats are taken as gaps.",
    ),
    "times off": (
        "No values for {times}",
        "Those days get no forecast, and the total has none where one of its series has none. "
        "If nothing happens then, give zeros.",
    ),
    "unseen times": (
        "No values for {times}",
        "They are forecast from the times beside them. If nothing happens then, give zeros.",
    ),
    "dropouts": ("Zeros far below the values beside them", "They are read as missing reports."),
    "ends in zero": (
        "A fall to zero at the end",
        "It is taken as real. If the value is only not yet known, leave it empty.",
    ),
    "ends early": (
        "An early end",
        "Such a series is forecast from there, and counts in the total. If it has closed, give "
        "it zeros or remove it.",
    ),
    "starts late": ("A late start", "A series enters the backtest once it has a value."),
    "short": ("A short history", "It shows little or no season, and the intervals are rough."),
    "zeros": ("Zeros", "MAPE leaves them out."),
    "negative": ("Negative values", "Their forecasts may be negative too."),
    "constant": ("No change at all", "The forecast repeats the value."),
}
_WARNINGS = (
    "gaps",
    "carried",
    "times off",
    "unseen times",
    "dropouts",
    "ends in zero",
    "ends early",
    "short",
)
_NAMED = 5


@dataclass(frozen=True)
class SeriesSummary:
    """`kinds` lists the series of each kind that occurs, such as those with gaps."""

    panel: Panel
    kinds: dict[str, list[str]]

    def headline(self) -> str:
        panel = self.panel
        first, last = panel.timeline.label(0), panel.timeline.label(panel.length - 1)
        return (
            f"{len(panel.names):,} {panel.timeline.frequency} series, {first} to {last} "
            f"({panel.observed.sum():,} values)"
        )

    def lines(self) -> list[str]:
        """What `check` and `run` say of the series."""
        return [f"Read {self.headline()}", *self.remarks()]

    def warnings(self) -> list[str]:
        return [self.sentence(kind) for kind in self.kinds if kind in _WARNINGS]

    def remarks(self) -> list[str]:
        return [self.sentence(kind) for kind in self.kinds if kind not in _WARNINGS]

    def as_dict(self) -> dict[str, Any]:
        panel = self.panel
        return {
            "series": len(panel.names),
            "values": int(panel.observed.sum()),
            "frequency": panel.timeline.frequency,
            "first": panel.timeline.label(0),
            "last": panel.timeline.label(panel.length - 1),
            "notes": self.kinds,
        }

    def table(self) -> pd.DataFrame:
        """A row for each series, with its levels where several columns name it."""
        panel, times = self.panel, np.array(self.panel.times)
        kinds = {kind: set(names) for kind, names in self.kinds.items()}
        table = pd.DataFrame(
            {
                "series": panel.names,
                "first": times[panel.starts],
                "last": times[panel.ends - 1],
                "values": panel.observed.sum(axis=1),
                "missing": panel.ends - panel.starts - panel.observed.sum(axis=1),
                "notes": [", ".join(k for k in kinds if name in kinds[k]) for name in panel.names],
            }
        )
        if len(panel.levels) > 1:
            for position, (column, levels) in enumerate(panel.levels.items(), start=1):
                table.insert(position, f"{column}_level" if column in table else column, levels)
        return table

    def sentence(self, kind: str) -> str:
        """Name the series of one kind, and say what is done about them."""
        names = self.kinds[kind]
        listed = ", ".join(names[:_NAMED]) + (", ..." if len(names) > _NAMED else "")
        finding, treatment = _TREATMENTS[kind]
        if "{times}" in finding:
            cycle = np.arange(self.panel.timeline.season)
            off = cycle[times_off(self.panel.as_reported(), cycle).any(axis=0)]
            finding = finding.format(times=named_times(self.panel, off))
        return f"{finding} in {len(names):,} series ({listed}). {treatment}"


def summarise_series(panel: Panel) -> SeriesSummary:
    values, counts = panel.values, panel.observed.sum(axis=1)
    steps = np.arange(panel.length)
    off = times_off(panel.as_reported(), steps)
    lacking, ended = ~panel.observed & ~off, steps >= panel.ends[:, None]
    begun = steps >= panel.starts[:, None]
    is_carried = panel.has_carried
    # The latest repeats leave no value at the end, although the series goes on.
    ended &= ~is_carried[:, None]
    has_times_off = off.any(axis=1)
    is_daily = panel.timeline.frequency == "daily"
    found = {
        "gaps": (lacking & begun & ~ended).any(axis=1) & ~is_carried,
        "carried": is_carried,
        "times off": has_times_off & is_daily,
        "unseen times": has_times_off & (not is_daily),
        "dropouts": (np.isnan(without_dropouts(values)) & panel.observed).any(axis=1),
        "ends in zero": closing_zeros(without_dropouts(values)) > 0,
        "ends early": (lacking & ended).any(axis=1),
        "starts late": (lacking & ~begun).any(axis=1),
        "short": counts < max(2 * panel.timeline.season, 8),
        "zeros": (values == 0).any(axis=1),
        "negative": (values < 0).any(axis=1),
        "constant": (np.nanmin(values, axis=1) == np.nanmax(values, axis=1)) & (counts > 1),
    }
    kinds = {kind: [panel.names[row] for row in np.flatnonzero(found[kind])] for kind in found}
    return SeriesSummary(panel, {kind: names for kind, names in kinds.items() if names})


def fingerprint(panel: Panel) -> str:
    digest = hashlib.sha256(repr((panel.names, panel.timeline)).encode())
    for rows in (panel.as_reported().values, *panel.covariates.values()):
        digest.update(np.nan_to_num(rows, nan=np.inf).tobytes())
    if panel.weights is not None:
        digest.update(panel.weights.tobytes())
    return digest.hexdigest()[:16]
