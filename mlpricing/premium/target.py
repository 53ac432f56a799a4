"""The cells that the premiums will be charged to, with the target period's exposure."""

from dataclasses import dataclass

import numpy as np

from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.premium.cell_table import CellTable
from mlpricing.scoring.factors import encode
from mlpricing.scoring.model import PricingModel


@dataclass(frozen=True)
class Enrolment:
    """The target period's exposure in each row of `table`."""

    table: CellTable
    exposure: np.ndarray


@dataclass(frozen=True)
class Target:
    codes: np.ndarray
    insured_value: np.ndarray
    exposure: np.ndarray
    # The exposure of one of a cell's rows, weighted by exposure.
    row_exposure: np.ndarray
    # Each cell's row of the tariff in force.
    tariff_row: np.ndarray


def target_of(
    rows: Rows,
    template: PricingModel,
    enrolment: Enrolment | None,
    tariff: CellTable | None,
    scale: float = 1.0,
) -> Target:
    """The mix of `rows`, scaled to the `enrolment` in each of its cells, or else by `scale`.

    Enrolment in a cell without members takes the mix of all the others.
    """
    groups = {f"factor {name}": sql for name, sql in cell_keys(rows, template.factors).items()}
    groups |= {"insured_value": "insured_value"}
    groups |= tariff.groups("tariff") if tariff else {}
    groups |= enrolment.table.groups("enrolment") if enrolment else {}
    cells = rows.sums({"exposure": "raw_exposure", "squares": "raw_exposure ** 2"}, groups)
    columns = {factor.name: cells[f"factor {factor.name}"].array for factor in template.factors}
    exposure = cells["exposure"].to_numpy() * scale
    if enrolment:
        row = enrolment.table.rows_for(cells, "enrolment")
        exposure *= enrolment.exposure[row] / np.bincount(row, exposure)[row]
        exposure *= enrolment.exposure.sum() / exposure.sum()
    return Target(
        encode(template.factors, columns)[0],
        cells["insured_value"].to_numpy(float),
        exposure,
        (cells["squares"] / cells["exposure"]).to_numpy(),
        tariff.rows_for(cells, "tariff") if tariff else np.zeros(len(cells), int),
    )
