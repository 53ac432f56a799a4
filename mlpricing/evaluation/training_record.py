"""What a model was fitted on, in totals, saved beside it for `promote` and `monitor`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.period import PricePeriod
from mlpricing.scoring import storage

BASIS = "basis.json"


@dataclass(frozen=True)
class TrainingRecord:
    """It holds no member's row."""

    # Of all the rows with their split, of all the rows, and of the fitted rows alone.
    fingerprint: str
    all_fingerprint: str
    fitted_fingerprint: str
    fitted_on_test_rows: bool
    periods: list[str]
    base_period: str | None
    exposure: float
    # For each factor, the exposure of each of its labels.
    mix: Mapping[str, list[float]]
    # The shock's `period`, `level` and `effect`.
    effects: list[dict[str, Any]]
    # The test rows' `exposure`, `cost`, and the `variance` of that cost. Where they lie after
    # the base period and have no index, the mean `progress` from there to the target.
    test: Mapping[str, float]
    # The fields of a `PricePeriod`. The first release did not save it.
    period: Mapping[str, Any] | None = None

    def price_period(self, target: str | None) -> PricePeriod:
        """The time that the prices stand for. `target` serves if the record is too old."""
        if self.period is not None:
            return PricePeriod.from_json(self.period)
        span = (self.base_period,) if self.base_period in self.periods else ()
        return PricePeriod(self.base_period, target, span, tuple(self.periods))

    def test_trend(self, projection: float) -> float:
        """The stated trend from the base period to the test rows, which their scores lack."""
        return float(projection ** self.test.get("progress", 0.0))

    @classmethod
    def load(cls, folder: Path) -> "TrainingRecord":
        if not (folder / BASIS).is_file():
            raise InputError(f"{folder}: {BASIS} is missing. Use the whole folder of the model.")
        with storage.loading(folder):
            saved = storage.read_json(folder / BASIS)
            return cls(**{name: saved[name] for name in cls.__dataclass_fields__ if name in saved})


def row_fingerprint(rows: Rows) -> str:
    """A digest that neither a shock nor a price index changes."""
    return rows.fingerprint(_row_values(rows))


def split_fingerprint(rows: Rows) -> str:
    return rows.fingerprint(_split_values(rows))


def record_fingerprints(rows: Rows, on_test_rows: bool) -> list[str]:
    """The three of a `TrainingRecord`, in one scan."""
    values, fitted = _row_values(rows), "true" if on_test_rows else "NOT is_test"
    return rows.fingerprints((_split_values(rows), "true"), (values, "true"), (values, fitted))


def _row_values(rows: Rows) -> list[str]:
    factors = [rows.columns[name] for name in sorted(rows.columns)]
    outcomes = [rows.total("claims"), f"{rows.total('cost')} > 0"]
    return ["member", "period", "raw_exposure", *factors, *outcomes]


def _split_values(rows: Rows) -> list[str]:
    return [*_row_values(rows), "is_test", rows.total("cost")]
