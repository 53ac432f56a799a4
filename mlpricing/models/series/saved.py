"""A fitted forecaster as a folder: `model.json` and `model.safetensors`."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import safetensors.numpy

from mlpricing.data.series.panel import Array, Panel
from mlpricing.data.series.timeline import Timeline
from mlpricing.models.registry import estimator_name, saved_estimator
from mlpricing.models.series.base import Forecaster, State
from mlpricing.scoring.storage import loading, read_manifest, write_manifest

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


def pack(model: Forecaster, history: bool) -> bytes:
    """A fitted model's arrays, as safetensors."""
    arrays = {f"state/{key}": value for key, value in model.state_.items()}
    arrays |= {
        "history": model.history_.values if history else np.zeros(0),
        "widths": model.widths_,
    }
    return safetensors.numpy.save({key: np.array(each, order="C") for key, each in arrays.items()})


def unpack(packed: bytes) -> tuple[Array, State, Array]:
    """The history, the state and the widths of the intervals."""
    arrays = safetensors.numpy.load(packed)
    history, widths = arrays.pop("history"), arrays.pop("widths")
    return history, {key.removeprefix("state/"): each for key, each in arrays.items()}, widths


def save_forecaster(model: Forecaster, folder: Path, label: str = "") -> None:
    panel, name = model.history_, estimator_name(model)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _TENSORS).write_bytes(pack(model, history=True))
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
        history, state, widths = unpack((folder / _TENSORS).read_bytes())
        levels = {column: tuple(values) for column, values in content["levels"].items()}
        timeline = Timeline(**content["timeline"])
        panel = Panel(tuple(content["series"]), history, timeline, levels)
        return SavedForecaster(content["label"], model.restore(panel, state, widths))
