"""Two independent draws of folds, as SQL: one tunes, and the other scores the tuned models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.database import literal
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.errors import UnusableRows

# Below this many rows, chance would leave folds of unequal size, so members are dealt out evenly.
_DEALT_EVENLY = 100_000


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
    if cv.rolling:
        return rolling_folds(rows, cv.folds, experiment.seed, periods)
    return member_folds(rows, cv.folds, experiment.seed)


def member_folds(rows: Rows, count: int, seed: int) -> Folds:
    return Folds((_by_member(rows, count, seed, 1), _by_member(rows, count, seed, 2)), count)


def rolling_folds(rows: Rows, count: int, seed: int, periods: Sequence[str]) -> Folds:
    """Hold out each of the last `count` of the training `periods`, after those before it."""
    if len(periods) < 2:
        raise UnusableRows(
            "cv.rolling needs data.period, and at least two periods of training rows"
        )
    held = periods[1:][-count:]
    cases = " ".join(f"WHEN {literal(period)} THEN {fold}" for fold, period in enumerate(held))
    return Folds(
        (f"CASE period {cases} ELSE -1 END", _by_member(rows, 5, seed, 2)), len(held), True
    )


def _by_member(rows: Rows, count: int, seed: int, purpose: int) -> str:
    number = rows.draw(seed, purpose)
    if rows.one("count(*)")[0] >= _DEALT_EVENLY:
        return f"least(floor({number} * {count}), {count - 1})"
    query = f"SELECT DISTINCT {number} AS number FROM {rows.source} ORDER BY 1"
    members = np.asarray(rows.connection.execute(query).fetchnumpy()["number"])
    return bin_of(number, list(members[np.arange(1, count) * len(members) // count]), range(count))
