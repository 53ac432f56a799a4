"""A finished run, as an object to work with."""

import atexit
import contextlib
import dataclasses
import json
import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mlpricing.config.experiment import Experiment
from mlpricing.errors import InputError, nearest, redact
from mlpricing.evaluation.search.journal import JOURNAL, Journal
from mlpricing.runs.common_files import LEADERBOARD, TRIALS, VARIANTS, trials_table
from mlpricing.runs.summary import RunSummary
from mlpricing.scoring.values.spreadsheet_text import unguarded_table
from mlpricing.tracking.logged_runs import LoggedRun, find_run, is_run_name

if TYPE_CHECKING:
    import optuna

    from mlpricing.models.forecasters.saved import SavedForecaster
    from mlpricing.scoring.model import PricingModel


@dataclass(frozen=True)
class RunOrigin:
    """What a result was run on, as far as its folder cannot tell."""

    # The experiment of each variant; without a grid, of None.
    experiments: Mapping[str | None, Experiment] = field(default_factory=dict)
    data: pd.DataFrame | None = None
    memory: int | None = None
    # Whether the folder came from MLflow, which has none of a run's hidden files.
    is_fetched: bool = False


@dataclass(frozen=True)
class RunResult:
    """What `run` and `open_run` return. A notebook shows it as the leaderboard and its chart.

    Attributes
    ----------
    leaderboard : pandas.DataFrame
        The models, best first, as in leaderboard.csv.
    folder : pathlib.Path
        The output folder.
    run_id : str
        The parent run in MLflow.
    tracking_uri : str
        The MLflow store.
    headline : tuple of str
        The leaderboard's columns that matter most. The first one ranks the models.
    name : str
        The experiment's name.
    url : str
        The link to the comparison in MLflow.
    warnings : tuple of str
        Every warning of the run, also those that a filter hid.
    swept : tuple of str
        The keys that a grid varied. It is empty for a single experiment.
    """

    leaderboard: pd.DataFrame
    folder: Path
    run_id: str
    tracking_uri: str = field(repr=False)
    headline: tuple[str, ...] = field(repr=False)
    name: str = field(default="", repr=False)
    url: str = field(default="", repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)
    swept: tuple[str, ...] = field(default=(), repr=False)
    _origin: RunOrigin = field(default=RunOrigin(), repr=False)

    @property
    def best(self) -> Path:
        """The folder of the model that ranks first."""
        folder, label, _ = self._line(None)
        return folder / "models" / label

    @property
    def trials(self) -> pd.DataFrame:
        """A row for each trial: `model`, `number`, `state`, its parameters and its metrics.

        `value` is the loss that the search lowered. A grid's table begins with `variant`.
        """
        if not self.swept and self._origin.is_fetched:
            file = self.folder / TRIALS
            return (
                _read_table(file, ["model", "search"]) if file.exists() else trials_table(Journal())
            )
        if not self.swept:
            return trials_table(self._journal(self._own_folder))
        tables = {name: self.variant(name).trials for name in self._variants}
        return pd.concat(tables, names=["variant"]).reset_index(0).reset_index(drop=True)

    def variant(self, name: str) -> "RunResult":
        """The result of one variant of a grid.

        Parameters
        ----------
        name : str
            A value of the leaderboard's `variant` column.

        Returns
        -------
        RunResult
            As if that experiment had been run alone.
        """
        if name not in self._variants:
            raise InputError(f"no variant is named {name!r}.{_hint(name, self._variants)}")
        origin = self._origin
        known = origin.experiments.get(name)
        own = dataclasses.replace(origin, experiments={None: known} if known else {})
        return _opened(self._own_folder / VARIANTS / name, own)

    def model(self, label: str | None = None) -> "PricingModel | SavedForecaster":
        """A saved model, as `load_model` gives it.

        Parameters
        ----------
        label : str, optional
            The model's label. By default the best model; in a grid, the best with this label.

        Returns
        -------
        model
            A pricing model has `predict(members)`, and a forecaster has `forecast(horizon)`.
        """
        from mlpricing.commands.quote import load_model

        folder, label, _ = self._line(label)
        if self._origin.is_fetched and not (folder / "models" / label).exists():
            raise InputError(
                f"MLflow no longer has {label!r} of {self.run_id}: its run was deleted"
            )
        return load_model(folder / "models" / label)

    def predictions(self, label: str | None = None) -> pd.DataFrame:
        """Each input row's price from a fit that had not seen it. They are never logged.

        The rows are read again, so the data must be as it was.

        Parameters
        ----------
        label : str, optional
            As for `model`.

        Returns
        -------
        pandas.DataFrame
            In the input's order and with its index: `set` (train, test or set_aside), `fold`,
            `frequency`, `severity` and `pure_premium`. A training row has the prices of the fit
            that left its fold out, and a test row those of the fit on all training rows.
        """
        from mlpricing.commands.predictions import predictions

        folder, label, variant = self._line(label)
        origin = self._origin
        settings = origin.experiments.get(variant)
        return predictions(
            folder, label, self._journal(folder), settings, origin.data, origin.memory
        )

    def study(self, label: str | None = None) -> "optuna.Study":
        """A model's search, as a study in memory for Optuna's own tables and plots.

        Parameters
        ----------
        label : str, optional
            As for `model`. Where a model has a search for each benefit or forecast origin, give
            a value of the `search` column of `trials`. A forecaster's label gives its last one.

        Returns
        -------
        optuna.Study
            It minimises, so a metric for which higher is better is negated.
        """
        from mlpricing.evaluation.search.studies import label_of, searches_in

        folder, model, _ = self._line(label and label_of(label))
        own = [log for log in searches_in(self._journal(folder)) if log.label == model]
        if not own:
            raise InputError(f"the model {model!r} was not tuned, so it has no study")
        if label in (None, model) and (len(own) == 1 or "/" in own[-1].name):
            return own[-1].study()
        if not (named := [log for log in own if log.name == label]):
            names = ", ".join(repr(log.name) for log in own)
            raise InputError(f"name one of the searches of {model!r}: {names}")
        return named[0].study()

    def _repr_html_(self) -> str:
        from mlpricing.report.notebook import notebook_view

        return notebook_view(
            self.leaderboard, self.headline, self.swept, self.warnings, self.folder
        )

    @property
    def _variants(self) -> list[str]:
        return sorted(set(self.leaderboard["variant"])) if self.swept else []

    @property
    def _own_folder(self) -> Path:
        """The folder, unless a later run has replaced what this one wrote there."""
        if RunSummary.run_of(self.folder) not in (None, self.run_id):
            raise InputError(
                f"{self.folder} now holds a later run. Give each run its own `out` to keep both."
            )
        return self.folder

    def _line(self, label: str | None) -> tuple[Path, str, str | None]:
        """The folder of the experiment in which `label` ranks highest, the label, the variant."""
        lines = self.leaderboard
        if label is not None and (lines := lines[lines["model"] == label]).empty:
            known = list(self.leaderboard["model"].unique())
            raise InputError(f"no model is labelled {label!r}.{_hint(label, known)}")
        model, variant = (
            str(lines["model"].iloc[0]),
            lines["variant"].iloc[0] if self.swept else None,
        )
        return (
            self._own_folder / VARIANTS / variant if variant else self._own_folder,
            model,
            variant,
        )

    def _journal(self, folder: Path) -> Journal:
        if self._origin.is_fetched:
            raise InputError(
                "MLflow holds neither a run's predictions nor its studies. Open the run's output "
                f"folder, or make one with `mlpricing run runs:/{self.run_id}`."
            )
        if not (folder / JOURNAL).is_file():
            raise InputError(f"{folder}: {JOURNAL} is missing. Copy a run with its hidden files.")
        return Journal.read(folder / JOURNAL)


def open_run(
    folder: str | os.PathLike[str],
    *,
    data: pd.DataFrame | None = None,
    tracking_uri: str | None = None,
) -> RunResult:
    """Open a finished run again, from its output folder or from MLflow.

    Parameters
    ----------
    folder : str or path
        The `out` of a run or a grid, or the folder of one variant. ``runs:/RUN_ID``, or the id
        alone, fetches a run from MLflow into a temporary folder. That has no `predictions`.
    data : pandas.DataFrame, optional
        The members, for `predictions` of a run that was given a DataFrame or whose file has moved.
    tracking_uri : str, optional
        The MLflow store. By default MLFLOW_TRACKING_URI, or else mlruns/mlflow.db.

    Returns
    -------
    RunResult
        What `run` returned.

    Raises
    ------
    InputError
        If the folder holds no finished run.

    Examples
    --------
    >>> import mlpricing, pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "full"] * 100, "paid": [0, 90, 40, 150] * 50})
    >>> data = {"cost": "paid", "factors": {"plan": "categorical"}}
    >>> experiment = {"name": "simulated-plans", "data": data, "models": ["flat"]}
    >>> _ = mlpricing.run(experiment, "out/plans", data=members, workers=1)
    >>> result = mlpricing.open_run("out/plans", data=members)
    >>> list(result.leaderboard["model"]), len(result.predictions())
    (['flat'], 200)
    """
    if is_run_name(folder):
        return _fetched(find_run(str(folder), tracking_uri))
    return _opened(Path(folder).resolve(), RunOrigin(data=data))


def _fetched(logged: LoggedRun) -> RunResult:
    """Download a run to a folder that lasts as long as this process, and open that."""
    folder = Path(tempfile.mkdtemp(prefix="mlpricing-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    logged.download(folder)
    swept = {}
    if (folder / f"{VARIANTS}.csv").is_file():
        variants = pd.read_csv(folder / f"{VARIANTS}.csv", dtype=str, keep_default_na=False)
        variants = unguarded_table(variants).set_index("variant")
        for key, texts in variants.drop(columns=["state", "group", "reason"]).items():
            swept[str(key)] = {str(name): _swept_value(text) for name, text in texts.items()}
    summary = RunSummary(
        name=logged.name,
        run_id=logged.run_id,
        tracking_uri=redact(logged.uri),
        url=logged.url,
        headline=logged.scores,
        warnings=logged.warnings,
        swept=swept,
    )
    summary.save(folder)
    return dataclasses.replace(_opened(folder, RunOrigin(is_fetched=True)), tracking_uri=logged.uri)


def _swept_value(text: str) -> Any:
    """Read a value of variants.csv back: nothing, true or false, a number, or else text."""
    if text in ("", "True", "False"):
        return {"": None, "True": True, "False": False}[text]
    with contextlib.suppress(ValueError):
        if isinstance(number := json.loads(text), int | float):
            return number
    return text


def result_of(
    leaderboard: pd.DataFrame, folder: Path, summary: RunSummary, uri: str, origin: RunOrigin
) -> RunResult:
    return RunResult(
        leaderboard,
        folder,
        summary.run_id,
        uri,
        tuple(summary.headline),
        summary.name,
        summary.url,
        tuple(summary.warnings),
        tuple(summary.swept),
        origin,
    )


def _opened(folder: Path, origin: RunOrigin) -> RunResult:
    if not (folder / LEADERBOARD).is_file():
        raise InputError(f"{folder}: no finished run is here, since it has no {LEADERBOARD}")
    leaderboard = _read_table(folder / LEADERBOARD, ["model", "variant", "run_id"])
    summary = RunSummary.load(folder, leaderboard)
    for key, values in summary.swept.items():
        leaderboard[key] = pd.Series(
            [values[name] for name in leaderboard["variant"]], dtype=object
        )
    return result_of(leaderboard, folder, summary, summary.tracking_uri, origin)


def _read_table(file: Path, labels: Sequence[str]) -> pd.DataFrame:
    # A label such as `1` or `NA` is text.
    texts: Any = dict.fromkeys(labels, str)
    return unguarded_table(pd.read_csv(file, converters=texts))


def _hint(word: str, known: Sequence[str]) -> str:
    return nearest(word, known) or f" The run has {', '.join(known[:20]) or 'none'}."
