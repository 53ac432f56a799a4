"""The user's own metric, with the rows that it is computed on."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlpricing.config.instances import Instance
from mlpricing.data.training.cells import Cells
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.evaluation.pricing.held_out_rows import row_batches
from mlpricing.models.registry import search_current_folder
from mlpricing.models.sample import Sample


@dataclass(frozen=True, kw_only=True)
class OwnMetric:
    """`function` takes the actual and the predicted cost per unit of exposure, and the exposure."""

    name: str
    function: Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
    # Each row's part of the cells, and its weighted exposure.
    part: np.ndarray
    exposure: np.ndarray
    # Its weighted cost: the actual total under None, and each benefit's as it is fitted.
    cost: Mapping[str | None, np.ndarray]

    @classmethod
    def on(cls, name: str, rows: Rows, cells: Cells) -> "OwnMetric":
        """Load the function `name`, for the `rows` that were collapsed to `cells`."""
        function = _loaded(name)
        costs: dict[str | None, str] = {None: rows.total("cost")}
        for place, benefit in enumerate(rows.benefits):
            costs[benefit] = f"cost_{place}" if rows.fits_actual_cost else f"fit_cost_{place}"
        # With one benefit and no cap, both costs are one array.
        values = {sql: f"({rows.weigh(sql)})::DOUBLE" for sql in ("exposure", *costs.values())}
        batches = list(row_batches([(rows, cells)], values))
        found = {key: np.concatenate([own[key] for own in batches]) for key in ("part", *values)}
        return cls(
            name=str(name),
            function=function,
            part=found["part"].astype(np.int32),
            exposure=found["exposure"],
            cost={benefit: found[sql] for benefit, sql in costs.items()},
        )

    def of_cells(self, held: Sample, premium: np.ndarray) -> float:
        """Score the rows of `held`, given each of its cells' premium."""
        place = held.places_of_parts()[self.part]
        inside = place >= 0
        cost = self.cost[held.benefit][inside]
        return self.of_rows(self.exposure[inside], cost, premium[place[inside]])

    def of_rows(self, exposure: np.ndarray, cost: np.ndarray, premium: np.ndarray) -> float:
        try:
            with np.errstate(all="ignore"):
                value = self.function(cost / exposure, premium, exposure)
        except Exception as error:
            raise InputError(
                f"metric: {self.name}(actual, predicted, exposure) failed with "
                f"{type(error).__name__}: {error}"
            ) from error
        number = np.asarray(value)
        if number.shape or number.dtype.kind not in "fiu":
            raise InputError(
                f"metric: {self.name} must return one number, and returned {type(value).__name__}"
            )
        if not np.isfinite(number):
            shown = "NaN" if np.isnan(number) else value
            raise InputError(
                f"metric: {self.name} returned {shown}. It must be finite where rows have no cost, "
                "and where all have one price."
            )
        return float(number)


def _loaded(name: str) -> Any:
    if isinstance(name, Instance):
        return name.estimator
    if name.startswith("<"):
        raise InputError(f"metric: {name} was a function in Python. Give it again, or module:NAME.")
    search_current_folder()
    module, _, attribute = name.partition(":")
    try:
        function = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(f"metric: cannot load {name!r}: {type(error).__name__}: {error}") from None
    if not callable(function):
        raise InputError(f"metric: {name!r} is not a function")
    return function
