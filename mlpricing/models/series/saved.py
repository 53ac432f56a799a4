"""A fitted forecaster as a folder: `model.json` and `model.safetensors`."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import safetensors.numpy

from mlpricing.data.panel import Panel
from mlpricing.data.timeline import Timeline
from mlpricing.models.registry import estimator_name, saved_estimator
from mlpricing.models.series.base import Forecaster
from mlpricing.models.storage import loading, read_manifest, write_manifest

TASK = "forecast"
_TENSORS = "model.safetensors"


@dataclass(frozen=True)
class SavedForecaster:
    label: str
    estimator: Forecaster

    @property
    def horizon(self) -> int:
        """The most steps that it forecasts."""
        return self.estimator.horizon_

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """This model's rows of `forecast.csv`, for the first `horizon` steps."""
        table = self.estimator.predict(horizon).table()
        table.insert(0, "model", self.label)
        return table


def save_forecaster(model: Forecaster, folder: Path, label: str = "") -> None:
    panel, name = model.history_, estimator_name(model)
    arrays = {f"state/{key}": value for key, value in model.state_.items()}
    arrays |= {"history": panel.values, "widths": model.widths_}
    folder.mkdir(parents=True, exist_ok=True)
    tensors = {key: np.array(value, order="C") for key, value in arrays.items()}
    (folder / _TENSORS).write_bytes(safetensors.numpy.save(tensors))
    content = {
        "label": label or name,
        "estimator": name,
        "params": model.get_params(deep=False),
        "series": panel.names,
        "levels": dict(panel.levels),
        "timeline": asdict(panel.timeline),
    }
    write_manifest(folder, TASK, content, [folder / _TENSORS])


def load_forecaster(folder: Path | str) -> SavedForecaster:
    folder = Path(folder)
    content = read_manifest(folder, TASK)
    with loading(folder):
        model = saved_estimator(content["estimator"], Forecaster, folder)(**content["params"])
        arrays = safetensors.numpy.load((folder / _TENSORS).read_bytes())
        levels = {column: tuple(values) for column, values in content["levels"].items()}
        timeline = Timeline(**content["timeline"])
        panel = Panel(tuple(content["series"]), arrays.pop("history"), timeline, levels)
        widths = arrays.pop("widths")
        state = {key.removeprefix("state/"): value for key, value in arrays.items()}
        return SavedForecaster(content["label"], model.restore(panel, state, widths))
