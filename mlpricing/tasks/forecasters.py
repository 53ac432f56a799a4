"""What the forecast and the shock task do alike with their models."""

from pathlib import Path

from mlpricing.config.experiment import Experiment
from mlpricing.errors import InputError
from mlpricing.models.forecasters.base import Forecaster
from mlpricing.models.registry import build_estimator
from mlpricing.report.output import write_csv


def build_forecasters(experiment: Experiment) -> dict[str, Forecaster]:
    """The experiment's models by label, their parameters checked."""
    models = {}
    for spec in experiment.models:
        model = build_estimator(
            spec.estimator, spec.params, Forecaster, experiment.seed, searched=spec.search
        )
        try:
            model.check_params()
        except InputError as error:
            raise InputError(f"{spec.label}: {error}") from None
        models[spec.label] = model
    return models


def write_forecaster(model: Forecaster, label: str, out: Path) -> None:
    """The saved model, and the tables of what it chose, under `out/models`."""
    folder = out / "models" / label
    model.save(folder, label)
    for name, table in model.describe().items():
        write_csv(table, folder / f"{name}.csv")
