"""What a model was fitted on, in totals, saved beside it for `promote` and `monitor`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.data.training.prepare import Prepared
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.scoring import storage
from mlpricing.tasks.training import Training

BASIS = "basis.json"


@dataclass(frozen=True)
class Basis:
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
    # The test rows' `exposure`, `cost`, and the `variance` of that cost.
    test: Mapping[str, float]

    @classmethod
    def load(cls, folder: Path) -> "Basis":
        if not (folder / BASIS).is_file():
            raise InputError(f"{folder}: {BASIS} is missing. Use the whole folder of the model.")
        with storage.loading(folder):
            saved = storage.read_json(folder / BASIS)
            return cls(**{name: saved[name] for name in cls.__dataclass_fields__})


def basis_of(
    prepared: Prepared, training: Training, effects: pd.DataFrame | None
) -> dict[str, Any]:
    """The content of `basis.json`. `effects` are the shock's, if there is one."""
    sample, rows = training.sample, training.rows
    mix = {
        factor.name: np.bincount(factor.positions(codes), sample["exposure"], len(factor.labels))
        for factor, codes in zip(sample.factors, sample.codes.T, strict=True)
    }
    periods, (on_test_rows,) = rows.distinct("period"), rows.one("bool_or(is_test)")
    shock = [] if effects is None else effects[["period", "level", "effect"]].to_dict("records")
    basis = Basis(
        split_fingerprint(prepared.rows),
        row_fingerprint(prepared.rows),
        row_fingerprint(rows),
        on_test_rows,
        [period for period in prepared.portfolio.periods if period in periods],
        prepared.base_period,
        float(sample["exposure"].sum()),
        {name: exposure.tolist() for name, exposure in mix.items()},
        [{str(key): None if pd.isna(v) else v for key, v in row.items()} for row in shock],
        _totals(prepared.test),
    )
    return vars(basis)


def row_fingerprint(rows: Rows, *more: str) -> str:
    """A digest that neither a shock nor a price index changes."""
    factors = [rows.columns[name] for name in sorted(rows.columns)]
    outcomes = [rows.total("claims"), f"{rows.total('cost')} > 0"]
    return rows.fingerprint(["member", "period", "raw_exposure", *factors, *outcomes, *more])


def split_fingerprint(rows: Rows) -> str:
    return row_fingerprint(rows, "is_test", rows.total("cost"))


def _totals(rows: Rows) -> dict[str, float]:
    members = f"SELECT sum(exposure) AS e, sum({rows.total('cost')}) AS c FROM {rows.source}"
    sums = "sum(e), sum(c), sum(c * c), sum(c * e), sum(e * e)"
    query = f"SELECT {sums} FROM ({members} GROUP BY key)"
    exposure, cost, squares, products, weights = rows.connection.execute(query).fetchall()[0]
    if not exposure:
        return {}
    mean = cost / exposure
    totals = {
        "exposure": exposure,
        "cost": cost,
        "variance": max(squares - 2 * mean * products + mean**2 * weights, 0.0),
    }
    # The last digits of a parallel sum differ from run to run.
    return {name: float(f"{value:.8g}") for name, value in totals.items()}
