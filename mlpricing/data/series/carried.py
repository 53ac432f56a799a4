"""Figures that a source carried forward between its counts, and so are no values of their own."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from mlpricing.data.series.panel import Array, Panel
from mlpricing.data.series.timeline import Timeline

# The chance that any series of a panel has repeats that are taken for carried figures in error.
_FALSE_ALARMS = 0.01
# It takes this many other changes to show that a series moves at every step.
_FEWEST_OTHER_MOVES = 6
# Counts on a schedule hold for equal times. A count may also equal the one before.
_REGULAR_SHARE = 0.6
# Small counts repeat by chance, and a count that gains half a member a month does so by rounding.
_COARSE_UNITS = 2


def without_carried(panel: Panel) -> Panel:
    """Turn the figures that were only carried forward into gaps."""
    carried = carried_forward(panel)
    return replace(panel, values=np.where(carried, np.nan, panel.values), carried=carried)


def known_after(panel: Panel, length: int) -> tuple[Panel, NDArray[np.int64]]:
    """Give `panel.window(length)`, with only those repeats as gaps that could be told by then."""
    window, rows = panel.as_reported().window(length)
    return window if panel.carried is None else without_carried(window), rows


def carried_forward(panel: Panel) -> NDArray[np.bool_]:
    """Mark the values that only repeat the last count of a series that elsewhere keeps moving.

    A series that holds its value between steps throughout, or for a year at a time, really moves
    in steps, and keeps them. So do zeros, and a last value that stays.
    """
    longest = _longest_hold(panel.timeline)
    observed = panel.observed
    carried = np.zeros_like(observed)
    # A stretch could have begun at any step of any series.
    most_chance = _FALSE_ALARMS / max(observed.sum() - len(observed), 1)
    for row, known in enumerate(observed):
        times = np.flatnonzero(known)
        values = panel.values[row, times]
        repeats = (np.diff(values, prepend=np.nan) == 0) & (values != 0)
        if not repeats.any() or _is_coarse(values):
            continue
        for holds in _stretches(repeats, times, longest):
            stretch = slice(holds[0].start, holds[-1].stop)
            stays = len(holds) == 1 and stretch.stop == len(values)
            if not stays and _chance_of(holds, int(repeats.sum()), len(values) - 1) < most_chance:
                carried[row, times[stretch]] = repeats[stretch]
    return carried


def _longest_hold(timeline: Timeline) -> int:
    """Give the most steps for which a figure may be carried: under a year, or a quarter of days."""
    if timeline.frequency == "daily":
        return 92
    # Numbered steps have no year. Three of them might be the months of a quarter.
    return 3 if timeline.unit == "steps" else timeline.season - 1


def _stretches(
    repeats: NDArray[np.bool_], times: NDArray[np.int64], longest: int
) -> list[list[range]]:
    """Group the holds that follow each other. A hold is the places of a value and its repeats."""
    starts = np.flatnonzero(~repeats)
    # A hold lasts until the next count, whatever gaps lie between.
    durations = np.diff(times[starts], append=times[-1] + 1)
    holds = map(range, starts, [*starts[1:], len(repeats)])
    stretches: list[list[range]] = []
    for hold, duration in zip(holds, durations, strict=True):
        if len(hold) == 1 or duration > longest:
            continue
        if stretches and stretches[-1][-1].stop == hold.start:
            stretches[-1].append(hold)
        else:
            stretches.append([hold])
    return stretches


def _chance_of(holds: list[range], all_repeats: int, all_steps: int) -> float:
    """Estimate how likely the other steps of a series make this stretch.

    Of its `all_steps`, `all_repeats` change nothing. The chance is 1 where they cannot tell.
    """
    lengths = np.array([len(hold) for hold in holds])
    usual = np.median(lengths)
    # A month has four weeks or five, and from 28 days to 31.
    is_regular = np.abs(lengths - usual) <= np.floor(usual / 4)
    repeats = int(lengths.sum()) - len(holds)
    other_repeats = all_repeats - repeats
    other_moves = all_steps - all_repeats - (len(holds) - 1)
    if other_moves < max(_FEWEST_OTHER_MOVES, other_repeats) or is_regular.mean() < _REGULAR_SHARE:
        return 1.0
    # The beta-binomial prediction under Jeffreys' prior.
    before = betaln(other_repeats + 0.5, other_moves + 0.5)
    after = betaln(other_repeats + repeats + 0.5, other_moves + len(holds) - 0.5)
    return float(np.exp(after - before))


def _is_coarse(values: Array) -> bool:
    """Tell whether a series moves by so few of its own units that its repeats say nothing."""
    changes = np.abs(np.diff(values))
    changes = changes[changes > 0]
    if not len(changes) or (changes != changes.round()).any():
        return False
    unit = np.gcd.reduce(changes.astype(np.int64))
    return bool(np.median(changes) <= _COARSE_UNITS * unit)
