"""A model's fits in the run's journal, so that a resumed run need not repeat them.

Each estimator is kept as `save` writes it, so the journal holds no pickle and no member's row.
"""

import base64
import io
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.evaluation.pricing.fitting import Fit, Fits, held_out
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.models.base import PricingEstimator
from mlpricing.progress import unwarned
from mlpricing.scoring.forms.state import from_json, to_json
from mlpricing.scoring.verifying import CHECK_TOLERANCE

# The journal is held in memory. An estimator that saves more, such as a large forest, is refitted.
_MOST_BYTES = 20_000_000


def as_record(fits: Fits) -> dict[str, Any] | None:
    """Turn the fits into JSON, or into None if they cannot be kept."""
    every = [fits.whole, *fits.folds]
    archive = io.BytesIO()
    try:
        with (
            tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch,
            zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed,
            unwarned(),
        ):
            for place, fit in enumerate(every):
                fit.estimator.save(Path(scratch, str(place)))
                for file in Path(scratch, str(place)).rglob("*"):
                    packed.write(file, file.relative_to(scratch))
                if archive.tell() > _MOST_BYTES * (place + 1) / len(every):
                    return None
        tables = {name: _table_as_json(table) for name, table in fits.whole.tables.items()}
    except Exception:
        # Saving the model itself says what is wrong, if anything is.
        return None
    return {
        "estimators": base64.b64encode(archive.getvalue()).decode(),
        "excess": [fit.excess for fit in every],
        "seconds": [fit.seconds for fit in every],
        "held": [_checksum(fit) for fit in fits.folds],
        "tables": tables,
        "metrics": fits.whole.metrics,
    }


def from_record(record: dict[str, Any], folding: FoldedCells, benefit: str) -> Fits | None:
    """Load the fits again. Give None unless they price the folds as they did."""
    try:
        with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch, unwarned():
            zipfile.ZipFile(io.BytesIO(base64.b64decode(record["estimators"]))).extractall(scratch)
            places = range(len(record["excess"]))
            estimators = [PricingEstimator.load(Path(scratch, str(place))) for place in places]
            whole, *folds = zip(estimators, record["excess"], record["seconds"], strict=True)
            prices = [
                estimator.price(held_out(folding, benefit, fold).codes)
                for fold, (estimator, _, _) in enumerate(folds)
            ]
    except Exception:
        # The user's estimator may fail in any way. Fitting it again is always right.
        return None
    tables = {name: _table_from_json(table) for name, table in record["tables"].items()}
    fits = Fits(
        Fit(*whole, tables=tables, metrics=record["metrics"]),
        [Fit(*fit, held) for fit, held in zip(folds, prices, strict=True)],
    )
    found = [_checksum(fit) for fit in fits.folds]
    return fits if np.allclose(found, record["held"], rtol=CHECK_TOLERANCE, atol=0) else None


def restore_training_prices(fits: Fits, folding: FoldedCells, benefit: str) -> None:
    """Give loaded estimators their prices of their training cells, which a blend of them reads."""
    draw = folding.cells.folds.scoring_draw
    for fold, fit in [(None, fits.whole), *enumerate(fits.folds)]:
        estimator = fit.estimator
        if not hasattr(estimator, "fitted_"):
            if fold is None:
                sample = folding.whole(estimator, benefit)
            else:
                sample = folding.fold(estimator, benefit, draw, fold)[0]
            estimator.fitted_ = estimator.price(sample.codes)


def _checksum(fit: Fit) -> float:
    assert fit.held is not None
    return float(fit.held.premium.sum())


def _table_as_json(table: Any) -> dict[str, Any]:
    if not isinstance(table, pd.DataFrame):
        return {"content": to_json(table, "a table")}
    columns = [(name, str(column.dtype), _values(column)) for name, column in table.items()]
    return {"columns": to_json(columns, "a table")}


def _values(column: pd.Series) -> Any:
    """An array of numbers is turned into JSON at once, and a list value by value."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf" and column.notna().all():
        return column.to_numpy()
    return column.astype(object).where(column.notna(), None).tolist()


def _table_from_json(saved: dict[str, Any]) -> Any:
    if "content" in saved:
        return from_json(saved["content"])
    columns = from_json(saved["columns"])
    return pd.DataFrame({name: pd.Series(values, dtype=dtype) for name, dtype, values in columns})
