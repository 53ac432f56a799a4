"""Figures that a source carried forward between its counts, and so are no values of their own."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from mlpricing.data.series.panel import Array, Panel

# The chance that any series of a panel has repeats that are taken for carried figures in error.
_FALSE_ALARMS = 0.01
# It takes this many other changes to show that a series moves at every step.
_FEWEST_OTHER_MOVES = 6
# Counts on a schedule hold for equal times. A count may also equal the one before.
_REGULAR_SHARE = 0.6
# Small counts repeat by chance, and a count that gains half a member a month does so by rounding.
_COARSE_UNITS = 2


def carried_forward(panel: Panel) -> NDArray[np.bool_]:
    """Mark the values that only repeat the last count of a series that elsewhere keeps moving.

    A series that holds its value between steps throughout, or for a year at a time, really moves
    in steps, and keeps them. So do zeros, and a last value that stays.
    """
    timeline = panel.timeline
    # A cycle is a year, but for days, where a figure may be carried over a quarter.
    longest = 92 if timeline.frequency == "daily" else max(timeline.season - 1, 3)
    repeats = np.zeros(panel.values.shape, bool)
    repeats[:, 1:] = (panel.values[:, 1:] == panel.values[:, :-1]) & (panel.values[:, 1:] != 0)
    comparable = (panel.observed[:, 1:] & panel.observed[:, :-1]).sum(axis=1)
    ends = panel.ends
    carried = np.zeros_like(repeats)
    for row in np.flatnonzero(repeats.any(axis=1)):
        if _is_coarse(panel.values[row]):
            continue
        for holds in _stretches(repeats[row], longest):
            first = holds[0].start
            end = holds[-1].stop
            stays = len(holds) == 1 and end == ends[row]
            chance = _chance_of(holds, int(repeats[row].sum()), int(comparable[row]))
            # A stretch could have begun at any step of any series.
            if not stays and chance * comparable.sum() < _FALSE_ALARMS:
                carried[row, first:end] = repeats[row, first:end]
    return carried


def _stretches(repeats: NDArray[np.bool_], longest: int) -> list[list[range]]:
    """Group the holds that follow each other. A hold is a value with its repeats."""
    starts = np.flatnonzero(~repeats)
    stretches: list[list[range]] = []
    for hold in map(range, starts, [*starts[1:], len(repeats)]):
        if not 1 < len(hold) <= longest:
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
    changes = np.abs(np.diff(values[~np.isnan(values)]))
    changes = changes[changes > 0]
    if not len(changes) or (changes != changes.round()).any():
        return False
    unit = np.gcd.reduce(changes.astype(np.int64))
    return bool(np.median(changes) <= _COARSE_UNITS * unit)
