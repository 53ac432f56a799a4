"""A saved pricing model with the experiment that made it, and what it expects of members' rows."""

import glob
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import yaml

from mlpricing.config.base import FRAME_PLACEHOLDER, names_database
from mlpricing.config.data import DataSection
from mlpricing.config.loading import load_experiment
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.periods import canonical_period
from mlpricing.data.training.adjustments import Adjustments
from mlpricing.data.training.prepare import PreparedRows, prepare
from mlpricing.evaluation.training_record import TrainingRecord
from mlpricing.models.saved import load_pricing
from mlpricing.premium.controls import own_rates
from mlpricing.premium.period import PricePeriod
from mlpricing.production.new_rows import NewRows
from mlpricing.progress import say, warn
from mlpricing.scoring import storage
from mlpricing.scoring.factors import describe_surprises
from mlpricing.scoring.inputs import Inputs
from mlpricing.scoring.model import LOADED_PREMIUMS, PricingModel
from mlpricing.tracking.flavor import EXPERIMENT
from mlpricing.tracking.store import sqlite_file


@dataclass(frozen=True)
class Expected:
    """For each row of a batch. `claims` and `cost` are over the row's exposure.

    A model of the premium alone expects no number of claims, so its `claims` mean nothing.
    """

    claims: np.ndarray
    cost: np.ndarray
    # The cost with the controls at the mix that is charged, and not at the row's own level.
    quoted_cost: np.ndarray
    # What the member would be quoted, per unit of exposure.
    premium: np.ndarray
    # Every column of a quote.
    prices: Mapping[str, np.ndarray]
    # By factor and control, the row's place in its labels, and the rows with each kind of surprise.
    positions: Mapping[str, np.ndarray]
    marks: Mapping[str, Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class StoredModel:
    """`title` names the model in messages."""

    title: str
    model: PricingModel
    record: TrainingRecord
    document: Mapping[str, Any]

    @classmethod
    def load(cls, folder: Path, title: str, uri: str) -> "StoredModel":
        """`uri` is the store's, beside which the experiment's files may have moved."""
        model = load_pricing(folder)
        record = TrainingRecord.load(folder)
        with storage.loading(folder):
            document = yaml.safe_load((folder / EXPERIMENT).read_bytes())
            document["data"] = found_again(document["data"], project_folders(uri))
        return cls(title, model, record, document)

    @property
    def adjustments(self) -> Adjustments:
        """What training did to its rows, to be done to new ones."""
        shock = self.document.get("shock") or {}
        by = shock.get("by") or ()
        own = Adjustments.saved(self.model.history) if self.model.history else Adjustments()
        return replace(
            own,
            base_period=self.record.base_period,
            effects=self.record.effects,
            shock_by=[by] if isinstance(by, str) else by,
        )

    @property
    def premium_name(self) -> str:
        return "pure_premium" if self.model.loadings is None else LOADED_PREMIUMS[-1]

    @property
    def period(self) -> PricePeriod:
        target = (self.document.get("premium") or {}).get("target_period")
        return self.record.price_period(
            target and canonical_period(target, "premium.target_period", self.record.periods)
        )

    @property
    def projection(self) -> tuple[float, float]:
        """The multipliers on frequency and on severity from the base period to the target."""
        steps = self.model.loadings or ()
        frequency, severity = (
            math.prod(step.multiplier for step in steps if step.kind == kind)
            for kind in ("frequency", "severity")
        )
        return frequency, severity

    def experiment(self, new: NewRows | None = None) -> PricingExperiment:
        """The experiment as it ran, or reading `new` in place of its own rows."""
        new = new or NewRows()
        options = new.options.model_dump(exclude_none=True)
        formats = {f"data.format.{key}": value for key, value in options.items()}
        # Only the keys that say how rows are read: the rest may name files that are gone.
        keys = ("name", "seed", "data", "split", "cv", "sample", "matrix", "min_members")
        document = {key: self.document[key] for key in keys if key in self.document}
        document["data"] = new.claims_undated(document["data"])
        if codes := (document["data"].get("history") or {}).get("codes"):
            # The model has its own copy of the groups, which may have been a DataFrame.
            codes.pop("groups", None)
        if self.record.base_period is not None:
            document["premium"] = {"base_period": self.record.base_period}
        experiment = load_experiment(document, new.overrides, new.source)
        return load_experiment(experiment, formats) if formats else experiment

    def prepare_again(
        self,
        connection: duckdb.DuckDBPyConnection,
        experiment: PricingExperiment,
        portfolio: Portfolio,
    ) -> PreparedRows:
        """Split and adjust the portfolio as the model's training would have."""
        return prepare(connection, experiment, portfolio, saved=self.adjustments)

    def was_fitted_on(self, data: DataSection) -> bool:
        """Whether `data` names the model's own member files, whatever they hold now."""
        path = data.model_dump(mode="json", include={"path"})["path"]
        return bool(path == self.document["data"]["path"] != FRAME_PLACEHOLDER)

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs(self.model, self.model.factors)

    def expected(
        self,
        columns: Mapping[str, Any],
        exposure: np.ndarray,
        levels: tuple[Any, Any],
        unfitted: np.ndarray,
    ) -> Expected:
        """A control takes the row's own level where that was fitted, and is otherwise held.

        `levels` come from `levels_sql`, and `unfitted` marks the rows of periods that are new.
        """
        model = self.model
        priced = self._inputs.price(columns)
        quoted = priced.prices
        codes, insured, marks = priced.rows
        positions = {}
        for place, factor in enumerate(model.factors):
            positions[factor.name] = factor.positions(codes[:, place])
            if factor.name in model.held:
                is_new = np.any(list(marks[factor.name].values()), axis=0)
                codes[is_new, place] = model.held[factor.name]
        frequency = quoted["frequency"]
        pure_premium = quoted["pure_premium"]
        if model.held:
            frequency, severity = own_rates(model, self.period, codes, insured, unfitted)
            pure_premium = frequency * severity
        claims = frequency * exposure * levels[0]
        volume = exposure * levels[0] * levels[1]
        return Expected(
            claims=claims,
            cost=pure_premium * volume,
            quoted_cost=quoted["pure_premium"] * volume,
            premium=quoted[self.premium_name],
            prices=quoted,
            positions=positions,
            marks=marks,
        )

    def warn_of_surprises(self) -> None:
        # A new member has no history, and a long one outgrows any training range.
        origins = {factor.name: factor.origin for factor in self.model.rated}
        surprises = {
            (name, kind): count
            for (name, kind), count in self._inputs.surprises.items()
            if name in origins and (kind == "unseen" or not origins[name].is_history)
        }
        for sentence in describe_surprises(self.model.factors, surprises):
            warn(f"for {self.title}, {sentence}")


_FILE_KEYS = ("path", "index")


def project_folders(uri: str) -> list[Path]:
    """Where a project may be now: the current folder, and the one that holds its store."""
    file = sqlite_file(uri)
    return list(dict.fromkeys([Path.cwd(), *([file.parent.parent] if file else [])]))


def found_again(section: Any, folders: Sequence[Path], names_files: bool = False) -> Any:
    """`section`, with each file that is gone replaced by one that ends alike under `folders`.

    The fingerprints that were saved with a model then tell whether it is the same file.
    """
    if isinstance(section, Mapping) and names_database(section):
        return section
    if isinstance(section, Mapping):
        return {
            key: found_again(value, folders, names_files or key in _FILE_KEYS)
            for key, value in section.items()
        }
    if isinstance(section, list):
        return [found_again(each, folders, names_files) for each in section]
    if not (names_files and isinstance(section, str)) or _exists(was := Path(section)):
        return section
    endings = [Path(*was.parts[start:]) for start in range(1, len(was.parts))]
    places = (folder / ending for ending in endings for folder in folders)
    if not was.is_absolute() or (now := next(filter(_exists, places), None)) is None:
        return section
    say(f"{was} is gone, so {now} stands for it")
    return str(now)


def _exists(path: Path) -> bool:
    return path.exists() or bool(glob.glob(str(path)))  # noqa: PTH207
