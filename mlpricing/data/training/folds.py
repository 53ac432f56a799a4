"""Two independent draws of folds, as SQL: one tunes, and the other scores the tuned models."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing import limits
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.carried import carried
from mlpricing.data.database import literal
from mlpricing.data.training.binning import learn_levels
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.errors import UnusableRows
from mlpricing.scoring.values.headers import Column

# Below this many rows, chance would leave folds of unequal size, so members are dealt out evenly.
_DEALT_EVENLY = 100_000
# Beyond any seed, so that no repeat has the folds of another seed.
_BETWEEN_REPEATS = 2**40


@dataclass(frozen=True)
class Folds:
    """With `rolling`, the first draw numbers periods, and both tunes and scores."""

    sql: tuple[str, str]
    count: int
    rolling: bool = False
    # The further draws that score.
    repeats: tuple[str, ...] = ()

    @property
    def scoring_draw(self) -> int:
        return 0 if self.rolling else 1


NO_FOLDS = Folds(("0", "0"), 0)


def folds_of(rows: Rows, experiment: PricingExperiment, periods: Sequence[str]) -> Folds:
    """Fold the rows as the experiment asks. `periods` are those of training, in time order."""
    cv = experiment.cv
    seed = experiment.seed
    if cv.rolling:
        return rolling_folds(rows, cv.folds, seed, periods)
    if cv.column is not None:
        scoring, count = _by_column(rows.where("NOT is_test"), cv.column)
        return Folds((_dealt(rows, count, seed, 1), scoring), count)
    seeds = (seed + repeat * _BETWEEN_REPEATS for repeat in range(1, cv.repeats))
    repeats = tuple(_dealt(rows, cv.folds, own, 2) for own in seeds)
    return dataclasses.replace(member_folds(rows, cv.folds, seed), repeats=repeats)


def member_folds(rows: Rows, count: int, seed: int) -> Folds:
    return Folds((_dealt(rows, count, seed, 1), _dealt(rows, count, seed, 2)), count)


def rolling_folds(rows: Rows, count: int, seed: int, periods: Sequence[str]) -> Folds:
    """Hold out each of the last `count` of the training `periods`, after those before it."""
    if len(periods) < 2:
        raise UnusableRows(
            "cv.rolling needs data.period, and at least two periods of training rows"
        )
    held = periods[1:][-count:]
    cases = " ".join(f"WHEN {literal(period)} THEN {fold}" for fold, period in enumerate(held))
    return Folds((f"CASE period {cases} ELSE -1 END", _dealt(rows, 5, seed, 2)), len(held), True)


def _dealt(rows: Rows, count: int, seed: int, purpose: int) -> str:
    """Write SQL for a random fold of each member, or of each group."""
    number = rows.draw(seed, purpose)
    if rows.unit != "key":
        return bin_of(number, _cuts_between_groups(rows, number, count), range(count))
    if rows.one("count(*)")[0] >= _DEALT_EVENLY:
        return f"least(floor({number} * {count}), {count - 1})"
    query = f"SELECT DISTINCT {number} AS number FROM {rows.source} ORDER BY 1"
    members = np.asarray(rows.connection.execute(query).fetchnumpy()["number"])
    return bin_of(number, list(members[np.arange(1, count) * len(members) // count]), range(count))


def _cuts_between_groups(rows: Rows, number: str, count: int) -> list[float]:
    """Cut the groups, in their random order, into folds of about as many rows. None is empty."""
    groups = rows.sums({"rows": "1"}, {"number": number}, weighted=False)
    if len(groups) < count:
        raise UnusableRows(
            f"cv.group: the training rows make {len(groups)} groups, too few for {count} folds"
        )
    middles = (groups["rows"].cumsum() - groups["rows"] / 2) / groups["rows"].sum()
    starts = [0]
    for fold in range(1, count):
        start = int(np.searchsorted(middles, fold / count))
        starts.append(min(max(start, starts[-1] + 1), len(groups) - count + fold))
    return groups["number"][starts[1:]].tolist()


def _by_column(rows: Rows, name: str) -> tuple[str, int]:
    """Write SQL that numbers the column's values in order, and count them."""
    column = carried(Column(name, "text"))
    if empty := rows.one(f"count(*) - count({column})")[0]:
        raise UnusableRows(f"cv.column: {name!r} is empty on {empty:,} training rows")
    values = rows.distinct(column)
    if not 2 <= len(values) <= limits.FOLDS:
        raise UnusableRows(
            f"cv.column: {name!r} has {len(values):,} values on the training rows, and 2 to "
            f"{limits.FOLDS} are needed. To keep each of many values in one fold, use cv.group."
        )
    parted = (
        f"SELECT 1 FROM {rows.source} GROUP BY {rows.unit} HAVING min({column}) < max({column})"
    )
    if count := rows.connection.execute(f"SELECT count(*) FROM ({parted})").fetchall()[0][0]:
        units = "members" if rows.unit == "key" else "groups"
        raise UnusableRows(
            f"cv.column: {count:,} {units} have rows in several folds of {name!r}, so a model "
            f"would be scored on {units} that it had seen. To hold out periods, use cv.rolling."
        )
    labels = learn_levels(name, dict.fromkeys(values, 1.0)).labels
    cases = " ".join(f"WHEN {literal(label)} THEN {fold}" for fold, label in enumerate(labels))
    return f"CASE {column} {cases} ELSE -1 END", len(labels)
