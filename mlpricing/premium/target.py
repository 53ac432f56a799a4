"""The cells that the premiums will be charged to, with the target period's exposure."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.cell_table import CellTable
from mlpricing.scoring.factors import encode
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.plans import covered_part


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
    # The cells' values of any further groups.
    groups: pd.DataFrame


@dataclass(frozen=True)
class TargetPremiums:
    """A model's pure premiums for the target's cells, which are slow to work out twice."""

    exposure: np.ndarray
    by_benefit: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, model: PricingModel, target: Target) -> "TargetPremiums":
        rates = model.benefit_rates(target.codes, target.insured_value)
        return cls(target.exposure, {benefit: own.premium for benefit, own in rates.items()})

    @property
    def pure(self) -> np.ndarray:
        return covered_part(self.by_benefit, None)

    @property
    def total(self) -> float:
        return float(self.exposure @ self.pure)

    def payments(self, assumptions: Assumptions) -> np.ndarray:
        """Give what the plan expects to pay for each cell, in the target period."""
        if assumptions.benefit_shares is None:
            return self.pure * (assumptions.projection * assumptions.cost_sharing)
        paid = {
            name: own * assumptions.benefit_shares[name] for name, own in self.by_benefit.items()
        }
        return covered_part(paid, None) * assumptions.projection


def target_of(
    rows: Rows,
    template: PricingModel,
    enrolment: Enrolment | None,
    further: Mapping[str, str] | None,
    scale: float = 1.0,
) -> Target:
    """Take the mix of `rows`, scaled to the `enrolment` in each of its cells, or else by `scale`.

    Enrolment in a cell without members takes the mix of all the others. `further` has SQL for
    other values that part the cells.
    """
    groups = {f"factor {name}": sql for name, sql in cell_keys(rows, template.factors).items()}
    groups |= {"insured_value": "insured_value"}
    groups |= further or {}
    groups |= enrolment.table.groups("enrolment") if enrolment else {}
    cells = rows.sums({"exposure": "raw_exposure", "squares": "raw_exposure ** 2"}, groups)
    columns = {factor.name: cells[f"factor {factor.name}"].array for factor in template.factors}
    exposure = cells["exposure"].to_numpy() * scale
    if enrolment:
        row = enrolment.table.rows_for(cells, "enrolment")
        exposure *= enrolment.exposure[row] / np.bincount(row, exposure)[row]
        exposure *= enrolment.exposure.sum() / exposure.sum()
    return Target(
        codes=encode(template.factors, columns)[0],
        insured_value=cells["insured_value"].to_numpy(float),
        exposure=exposure,
        row_exposure=(cells["squares"] / cells["exposure"]).to_numpy(),
        groups=cells[list(further or ())],
    )
