"""From prepared rows to the cells that a sweep fits and the template of its models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.database import machine_bytes
from mlpricing.data.training.capacity import check_capacity
from mlpricing.data.training.cells import collapse
from mlpricing.data.training.folds import member_folds, rolling_folds
from mlpricing.data.training.prepare import Prepared, learn_factors
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.evaluation.pricing.folding import Folding
from mlpricing.models.sample import Sample
from mlpricing.premium.matrix import MatrixRows, matrix_rows
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.running.training_record import (
    TrainingRecord,
    row_fingerprint,
    split_fingerprint,
)


@dataclass(frozen=True)
class Training:
    """`template` is a model without estimators: the factors, the controls and the inputs."""

    rows: Rows
    folding: Folding
    grid: MatrixRows
    template: PricingModel

    @property
    def sample(self) -> Sample:
        """All the cells, with their actual sums over all benefits."""
        return Sample(self.folding.cells, None)


def training_on(
    rows: Rows,
    prepared: Prepared,
    experiment: PricingExperiment,
    needs_rows: Sequence[str],
    memory: int | None,
) -> Training:
    """`needs_rows` labels the models that cannot fit on cells."""
    data, cv = experiment.data, experiment.cv
    factors, held = learn_factors(rows, experiment, prepared.base_period)
    if cv.rolling:
        folds = rolling_folds(rows, cv.folds, experiment.seed, prepared.training_periods)
    else:
        folds = member_folds(rows, cv.folds, experiment.seed)
    check_capacity(rows, factors, folds, needs_rows, memory or machine_bytes() // 2)
    cells = collapse(rows, factors, folds, cell_rows=data.cells)
    pooled = (
        collapse(rows, factors, folds, keep_rows=True, cell_rows=data.cells) if needs_rows else None
    )
    grid = matrix_rows(factors, cells.codes, experiment.matrix_by)
    births = {
        name: {"column": spec.born, "at": spec.at.isoformat() if spec.at else None}
        for name, spec in data.factors.items()
        if spec.born
    }
    template = PricingModel(factors, {}, {}, held, data.insured_value, births)
    if not template.rated:
        raise InputError("data.factors: every factor is a control, which leaves none to price by")
    return Training(rows, Folding(cells, grid.groups, pooled), grid, template)


def data_fingerprint(prepared: Prepared) -> str:
    rows = prepared.rows
    fitted = [f"{name}_{i}" for i in range(len(rows.benefits)) for name in ("claims", "fit_cost")]
    factors = [rows.columns[name] for name in sorted(rows.columns)]
    return rows.fingerprint([*_scored(rows), *fitted, *factors, "is_test"])


def fingerprints(prepared: Prepared, training: Training) -> dict[str, str]:
    """Two runs have comparable `cv_` figures when their folds agree, and `test_` ones likewise."""
    scored, folds = _scored(prepared.rows), training.folding.cells.folds
    return {
        "data_fingerprint": data_fingerprint(prepared),
        "folds_fingerprint": training.rows.fingerprint([*scored, *folds.sql]),
        "test_fingerprint": prepared.test.fingerprint(scored),
    }


def _scored(rows: Rows) -> list[str]:
    return ["key", "period", "exposure", "insured_value", rows.total("claims"), rows.total("cost")]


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
    basis = TrainingRecord(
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
