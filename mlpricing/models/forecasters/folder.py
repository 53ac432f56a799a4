"""A fitted forecaster as a folder: `model.json` and `model.safetensors`."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from mlpricing.data.series.panel import Array, Panel
from mlpricing.data.series.timeline import Timeline
from mlpricing.models.registry import estimator_name, saved_estimator
from mlpricing.scoring.storage import loading, read_manifest, write_manifest

TASK = "forecast"
_TENSORS = "model.safetensors"

Model = TypeVar("Model")


def pack(model: Any, history: bool) -> bytes:
    """A fitted model's arrays, as safetensors."""
    arrays = {f"state/{key}": value for key, value in model.state_.items()}
    arrays |= {
        "history": model.history_.values if history else np.zeros(0),
        "widths": model.widths_,
    }
    return safetensors.numpy.save({key: np.array(each, order="C") for key, each in arrays.items()})


def unpack(packed: bytes) -> tuple[Array, Mapping[str, NDArray[Any]], Array]:
    """The history, the state and the widths of the intervals."""
    arrays = safetensors.numpy.load(packed)
    history, widths = arrays.pop("history"), arrays.pop("widths")
    return history, {key.removeprefix("state/"): each for key, each in arrays.items()}, widths


def write_folder(model: Any, folder: Path, label: str) -> None:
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
    if panel.weights is not None:
        content["weights"] = panel.weights.tolist()
    if panel.has_carried.any():
        content["carried"] = np.flatnonzero(panel.carried).tolist()
    write_manifest(folder, TASK, content, [folder / _TENSORS])


def read_folder(folder: Path, base: type[Model]) -> tuple[str, Model]:
    """The label, and the fitted model, which must be of the class `base`."""
    content = read_manifest(folder, TASK)
    with loading(folder):
        model: Any = saved_estimator(content["estimator"], base, folder)(**content["params"])
        history, state, widths = unpack((folder / _TENSORS).read_bytes())
        levels = {column: tuple(values) for column, values in content["levels"].items()}
        weights = np.array(content["weights"], float) if "weights" in content else None
        timeline = Timeline(**content["timeline"])
        carried = np.zeros(history.shape, bool)
        carried.flat[content.get("carried", [])] = True
        panel = Panel(tuple(content["series"]), history, timeline, levels, {}, weights, carried)
        return content["label"], model.restore(panel, state, widths)
