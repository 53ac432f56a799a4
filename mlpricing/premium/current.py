"""The tariff in force, and how a model's prices compare with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mlpricing.config.data import DataSection
from mlpricing.config.premium import CurrentTariff
from mlpricing.data.reading.table import column_names, read_frame
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.cell_table import CellTable, cell_table, factor_columns
from mlpricing.premium.target import Target
from mlpricing.scoring.values.headers import Column, factor_header

_KEY = "premium.current"
_CHANGES = {
    "over 25% less": -np.inf,
    "10 to 25% less": -0.25,
    "up to 10% less": -0.10,
    "the same": -1e-9,
    "up to 10% more": 1e-9,
    "10 to 25% more": 0.10,
    "over 25% more": 0.25,
}


@dataclass(frozen=True)
class InForce:
    labels: pd.DataFrame
    premium: np.ndarray
    scale: float
    table: CellTable
    period: str | None


@dataclass(frozen=True)
class Comparison:
    """A model's prices beside those in force: the content of comparison.csv, and its totals."""

    by_cell: pd.DataFrame
    total: dict[str, Any]


def read_tariff(
    current: CurrentTariff, data: DataSection, rows: Rows, periods: tuple[str | None, ...]
) -> InForce:
    """Read the tariff, which must price all `rows`. Of periods, take the first in `periods`."""
    headers = column_names(current.path, current.format, key=_KEY)
    names = [name for name in data.variables if name != data.period]
    factors = factor_columns(headers, names)
    dated = factor_columns(headers, [data.period] if data.period else [])
    columns = {f"factor_{at}": Column(name, "text") for at, name in enumerate(factors.values())}
    if dated:
        columns["period"] = Column(str(data.period), "period")
    columns |= {"value": Column(current.value, "number")}
    frame = read_frame(current.path, columns, current.format, key=_KEY)
    files = frame.attrs["files"]
    if frame.empty:
        raise InputError(f"{_KEY}: {files[0]} has no rows")
    period = None
    if dated and frame["period"].nunique() > 1:
        period = next((each for each in periods if (frame["period"] == each).any()), None)
        if period is None:
            wanted = " or ".join(dict.fromkeys(each for each in periods if each))
            raise InputError(f"{_KEY}: {files[0]} has several periods, but no row of {wanted}")
        frame = frame[frame["period"] == period].reset_index(drop=True)

    def locate(row: int) -> str:
        return f"{_KEY}: {files[frame['source_file'][row]]}, row {frame['source_row'][row]}"

    for row in frame.index[~(frame["value"] > 0)]:
        raise InputError(f"{locate(row)}: {current.value!r} must be a premium above 0")
    labels = frame.iloc[:, : len(factors)].set_axis(list(factors), axis=1)
    twice = (
        "Keep one row for each cell, with bands that do not overlap. Only columns named like "
        f"a factor ({', '.join(names)}) tell cells apart."
    )
    table = cell_table(labels, data, rows, locate, twice)
    table.require_all(rows, f"{_KEY}: {files[0]}")
    return InForce(labels, frame["value"].to_numpy(float), current.scale, table, period)


def compare(
    tariff: InForce,
    target: Target,
    cost: np.ndarray,
    price: np.ndarray,
    spreads: np.ndarray,
    level_error: float,
) -> Comparison:
    """Compare the prices with the tariff, by its cells and in total.

    The arrays are by target cell: the `cost` that the plan expects to pay, the commercial
    `price`, and the relative variance of the cell's cost. All cells share the `level_error`.
    """
    row = target.tariff_row
    exposure = target.exposure
    current = tariff.premium[row] * target.insured_value
    amounts = {"current_premium": current, "expected_cost": cost, "commercial_premium": price}
    sums = pd.DataFrame({name: exposure * own for name, own in amounts.items()})
    sums = sums.assign(exposure=exposure, variance=spreads * (exposure * cost) ** 2)
    sums = sums[exposure > 0].groupby(row[exposure > 0]).sum()

    def figures(own: Any) -> dict[str, Any]:
        for_claims = tariff.scale * own["current_premium"]
        return {
            "exposure": own["exposure"],
            "current_premium": own["current_premium"] / own["exposure"],
            "current_pure_premium": for_claims / own["exposure"],
            "expected_cost": own["expected_cost"] / own["exposure"],
            "gap": own["expected_cost"] / for_claims - 1,
            "gap_amount": own["expected_cost"] - for_claims,
            "loss_ratio": own["expected_cost"] / own["current_premium"],
            "commercial_premium": own["commercial_premium"] / own["exposure"],
            "change": own["commercial_premium"] / own["current_premium"] - 1,
        }

    columns = figures(sums)
    shape = 1 / ((sums["variance"] / sums["expected_cost"] ** 2).fillna(0) + level_error**2).clip(
        1e-12
    )
    for end, tail in (("lower", 0.025), ("upper", 0.975)):
        columns[f"expected_cost_{end}"] = (
            columns["expected_cost"] * gammaincinv(shape, tail) / shape
        )
    labels = tariff.labels.rename(columns=lambda name: factor_header(name, columns))
    by_cell = labels.loc[sums.index].assign(**columns).reset_index(drop=True)
    band = np.searchsorted(list(_CHANGES.values()), price / current - 1, side="right") - 1
    shares = np.bincount(band, exposure, len(_CHANGES)) / exposure.sum()
    total: dict[str, Any] = {name: float(value) for name, value in figures(sums.sum()).items()}
    total |= {
        "new_loss_ratio": total["expected_cost"] / total["commercial_premium"],
        "pay_less": float(shares[:3].sum()),
        "pay_more": float(shares[4:].sum()),
        "exposure_by_change": dict(zip(_CHANGES, shares.tolist(), strict=True)),
    }
    return Comparison(by_cell, total)
