"""The model that is scored, saved and served: an estimator per benefit, and what joins them."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from . import factors as encoding
from . import storage
from .built_in import form_of
from .derivations import Age, Derivation, History, derivation_as_json, saved_derivations
from .derived_columns import DerivedColumn, Function, needed_for, origins_with
from .factors import EncodedRows, Factor, Group, Marks
from .forms.base import STATE_FILE, Form
from .forms.experience import ExperienceForm
from .forms.rates import RatePair, Rates
from .inputs import Inputs
from .loadings import LOADED_PREMIUMS, Loading
from .plans import PlanPrices
from .renewal import Renewal
from .values.arrow_frames import as_pandas
from .values.frames import headers_of, numbers_of
from .values.headers import Column
from .verifying import CHECK_TOLERANCE, OWN_CODE_TOLERANCE, require_copy, require_prices

# The benefit of an experiment that names none.
ONLY_BENEFIT = "total"
_CHECK_ROWS = 40


@dataclass(frozen=True)
class PricingModel:
    """A fitted pricing model, as `mlpricing.load_model` gives it. `predict` prices members.

    Attributes
    ----------
    inputs : dict
        The columns that a quote needs, and for each whether it holds numbers.
    outputs : list of str
        The columns that `predict` gives.
    estimators : dict
        The fitted estimator of each benefit. Without benefits there is one, under ``"total"``.
    """

    # The factors and the controls, in the order of the estimators' columns.
    factors: tuple[Factor, ...]
    # By benefit, a `Form`: the whole estimator, except where the core runs alone.
    estimators: Mapping[str, Any]
    # By benefit, the multiplier on severity that brings back the cost above a cap, and that
    # balances a rate per insured value. Otherwise it is 1.
    excess: Mapping[str, float]
    # The code at which each control is held.
    held: Mapping[str, float] = field(default_factory=dict)
    insured_value: str | None = None
    # How the factors that are not simply read are worked out, in order.
    derivations: tuple[Derivation, ...] = ()
    # None when the experiment has no `premium` section.
    loadings: tuple[Loading, ...] | None = None
    # By benefit, the multipliers on frequency and severity that average the held controls over
    # the members of the base period.
    control_mix: Mapping[str, Sequence[float]] = field(default_factory=dict)
    plans: PlanPrices | None = None
    renewal: Renewal | None = None

    @property
    def ages(self) -> list[Age]:
        return [each for each in self.derivations if isinstance(each, Age)]

    @property
    def births(self) -> dict[str, dict[str, str | None]]:
        """The `ages` as releases that know no derivations read them."""
        return {age.name: {"column": age.column, "at": age.at} for age in self.ages}

    @property
    def history(self) -> History | None:
        return next((each for each in self.derivations if isinstance(each, History)), None)

    @property
    def derived(self) -> list[DerivedColumn]:
        """The derived columns that its factors rest on."""
        rules = [each for each in self.derivations if isinstance(each, DerivedColumn)]
        return needed_for((factor.name for factor in self.factors), rules)

    @property
    def functions(self) -> list[str]:
        """The user's functions that derive columns, each as module:name."""
        return [rule.function for rule in self.derived if isinstance(rule, Function)]

    @property
    def rated(self) -> tuple[Factor, ...]:
        """The factors, without the controls."""
        return tuple(factor for factor in self.factors if factor.name not in self.held)

    @property
    def used(self) -> tuple[Factor, ...]:
        """The factors that a quote needs: those on which some estimator's prices depend."""
        names = {name for each in self.estimators.values() for name in each.used_factors}
        # Without any column, nothing would tell how many rows there are.
        return tuple(factor for factor in self.rated if factor.name in names) or self.rated

    @property
    def premium_only(self) -> bool:
        """Whether the total `frequency` and `severity` are empty, as no model of them was made."""
        return any(estimator.premium_only for estimator in self.estimators.values())

    @property
    def inputs(self) -> dict[str, bool]:
        """The columns that a quote needs, and whether each holds numbers."""
        inputs: dict[str, bool] = {}
        for column in self.input_columns:
            inputs.setdefault(column.name, column.kind == "number")
        return inputs

    @cached_property
    def input_columns(self) -> list[Column]:
        """How each of the `inputs` is read. One that is derived from may be read in two ways."""
        own = {factor.name: encoding.column_of(factor) for factor in self.factors}
        rules = needed_for((factor.name for factor in self.used), self.derived)
        columns = [own[factor.name] for factor in self.used]
        for rule in rules:
            columns += [own[c.name] if c.name in rule.given else c for c in rule.columns]
        if self.insured_value:
            columns.append(Column(self.insured_value, "number", takes_truths=False))
        made = {rule.name for rule in rules}
        distinct: dict[tuple[str, str], Column] = {}
        for column in columns:
            distinct.setdefault((column.name, column.kind), column)
        return [column for column in distinct.values() if column.name not in made]

    @property
    def outputs(self) -> list[str]:
        rates = ["frequency", "severity", "pure_premium"]
        named = [f"{benefit}_{rate}" for benefit in self._named_benefits for rate in rates]
        loaded = () if self.loadings is None else LOADED_PREMIUMS
        return [*rates, *loaded, *named, *(self.plans.outputs if self.plans else ())]

    def predict(self, members: pd.DataFrame) -> pd.DataFrame:
        """The columns `outputs` for each row, per unit of exposure, with the members' index.

        It reads the rows as `mlpricing.quote` does, and gives the same warnings.
        """
        members = as_pandas(members)
        inputs = Inputs.of(self, headers_of(members))
        prices = inputs.price(inputs.read(members)).prices
        inputs.warn_of_surprises()
        return pd.DataFrame(prices, index=members.index)

    def encode(
        self,
        columns: Mapping[str, Any],
        factors: Sequence[Factor] | None = None,
        rows_before: int = 0,
    ) -> EncodedRows:
        """Encode the values of `factors`, by default the `used`. Others are at their reference."""
        given = {}
        marks: Marks = {}
        for factor in factors or self.used:
            given[factor.name], marks[factor.name] = factor.encode(columns[factor.name])
        codes = np.empty((len(next(iter(given.values()))), len(self.factors)), order="F")
        for place, factor in enumerate(self.factors):
            codes[:, place] = given.get(factor.name, factor.reference)
        if not self.insured_value:
            return EncodedRows(codes, 1.0, marks)
        insured_value = numbers_of(self.insured_value, columns[self.insured_value])
        if not (insured_value > 0).all():
            row = rows_before + int(np.argmin(insured_value > 0)) + 1
            raise InputError(
                f"column {self.insured_value!r}, data row {row}: the premium is proportional to "
                "this value, so it must be above 0"
            )
        return EncodedRows(codes, insured_value, marks)

    def holding_controls(self, codes: np.ndarray) -> np.ndarray:
        codes = codes.copy(order="K") if self.held else codes
        for column, factor in enumerate(self.factors):
            if factor.name in self.held:
                codes[:, column] = self.held[factor.name]
        return codes

    def mix(self, benefit: str) -> Sequence[float]:
        """The benefit's `control_mix`, which applies only while the controls are held."""
        return self.control_mix.get(benefit, (1.0, 1.0)) if self.held else (1.0, 1.0)

    def benefit_rates(
        self, codes: np.ndarray, insured_value: np.ndarray | float
    ) -> dict[str, Rates]:
        """Each benefit's two rates with the controls held, also where they are not shown."""
        codes = self.holding_controls(codes)
        rates = {}
        for benefit, estimator in self.estimators.items():
            own = estimator.price(codes).times(1.0, self.excess[benefit] * insured_value)
            rates[benefit] = own.times(*self.mix(benefit))
        return rates

    def price(self, codes: np.ndarray, insured_value: np.ndarray | float) -> dict[str, np.ndarray]:
        """The columns `outputs` of encoded rows, with the controls held."""
        rates = self.benefit_rates(codes, insured_value)
        prices = _shown("", over_benefits(list(rates.values())), self.premium_only)
        for benefit, own in rates.items():
            prices |= _shown(f"{benefit}_", own, self.estimators[benefit].premium_only)
        premium = prices["pure_premium"]
        by_benefit = {benefit: prices[f"{benefit}_pure_premium"] for benefit in rates}
        for name in LOADED_PREMIUMS if self.loadings is not None else ():
            steps = [step.on(by_benefit) for step in self.loadings or () if step.premium == name]
            prices[name] = premium = premium * math.prod(steps)
        if self.plans:
            prices |= self.plans.prices(by_benefit)
        return {name: prices[name] for name in self.outputs}

    def examples(self, count: int = _CHECK_ROWS) -> pd.DataFrame:
        """Made-up rows that run through each factor's levels or range. None is a member's."""
        chance = np.random.default_rng(0)
        columns = {own.name: chance.permutation(own.examples(count)) for own in self.rated}
        insured = {self.insured_value: np.full(count, 1000.0)} if self.insured_value else {}
        raw = {
            column.name: np.full(count, rule.example(column))
            for rule in self.derived
            for column in rule.columns
        }
        return pd.DataFrame(raw | insured | columns)

    def save(self, folder: str | Path) -> None:
        """Write the model with its check prices, and make sure that it reads back as it is."""
        folder = Path(folder)
        for position, estimator in enumerate(self.estimators.values()):
            estimator.save(_estimator_folder(folder, position))
        self._require_faithful(folder)
        parts = _saved_estimators(folder)
        # The user's own code may be edited later, for any one level.
        rows = self.examples(self._every_level if _has_own_code(parts) else _CHECK_ROWS).to_dict(
            "list"
        )
        prices = {name: own for name, own in self.price_raw(rows).items() if not np.isnan(own[0])}
        steps = [dataclasses.asdict(step) for step in self.loadings or ()]
        # Apart, since an earlier release refuses a step with a field that it does not know.
        kinds = [step.pop("kind") for step in steps]
        derivations: list[Derivation] = [
            each for each in self.derivations if not isinstance(each, DerivedColumn)
        ]
        derivations += self.derived
        content: dict[str, Any] = {
            "benefits": list(self.estimators),
            "excess": dict(self.excess),
            "held": dict(self.held),
            "insured_value": self.insured_value,
            "births": self.births,
            "derivations": [derivation_as_json(each) for each in derivations],
            "loadings": None if self.loadings is None else steps,
            "loading_kinds": kinds,
            "control_mix": dict(self.control_mix),
            "check": {"rows": rows, "prices": prices},
        }
        version = max(part["format"] for part in parts)
        for name, part in (("plans", self.plans), ("renewal", self.renewal)):
            if part:
                content[name] = part.as_json()
        if self.derived or self.plans or self.renewal:
            version = storage.FORMAT
        storage.write_manifest(folder, "pricing", content, [folder / "estimators"], version)

    def price_raw(self, columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """`price` of raw values, without a warning."""
        return self.price(*self.encode(columns)[:2])

    @staticmethod
    def load(folder: Path, load_estimator: Callable[[Path], Any] = Form.load) -> "PricingModel":
        """The model saved in `folder`, which must give its check prices.

        By default its estimators are forms, so they must be built in.
        """
        saved = storage.read_manifest(folder, "pricing")
        estimators = {
            benefit: load_estimator(_estimator_folder(folder, position))
            for position, benefit in enumerate(saved["benefits"])
        }
        factors = next(iter(estimators.values())).factors_
        with storage.loading(folder):
            derivations = saved_derivations(saved, folder, [factor.name for factor in factors])
        model = PricingModel(
            factors=tuple(
                _with_rated_groups(factor, estimators.values())
                for factor in _with_origins(factors, derivations)
            ),
            estimators=estimators,
            excess=saved["excess"],
            held=saved["held"],
            insured_value=saved["insured_value"],
            derivations=derivations,
            loadings=_saved_loadings(saved),
            control_mix=saved.get("control_mix", {}),
            plans=PlanPrices.from_json(saved["plans"]) if "plans" in saved else None,
            renewal=Renewal.from_json(saved["renewal"]) if "renewal" in saved else None,
        )
        require_prices(
            saved["check"]["prices"],
            lambda: model.price_raw(saved["check"]["rows"]),
            lambda fault: (
                f"{folder}: the model does not give the check prices that were saved with it: "
                f"{fault}. Its estimator's code has changed, or lost state when it was saved. "
                "Run the experiment again."
            ),
            OWN_CODE_TOLERANCE if _has_own_code(_saved_estimators(folder)) else CHECK_TOLERANCE,
        )
        return model

    def _require_faithful(self, folder: Path) -> None:
        """Compare each estimator with its saved copy, on rows that have every level."""
        rows = self.examples(self._every_level)
        codes = self.holding_controls(self.encode(dict(rows))[0])
        for position, estimator in enumerate(self.estimators.values()):
            require_copy(estimator, estimator.load(_estimator_folder(folder, position)), codes)

    @property
    def _every_level(self) -> int:
        """The number of `examples` that has each level of each factor."""
        return max(_CHECK_ROWS, *(len(factor.labels) for factor in self.factors))

    @property
    def _named_benefits(self) -> list[str]:
        return [] if list(self.estimators) == [ONLY_BENEFIT] else list(self.estimators)


def _with_origins(
    factors: Sequence[Factor], derivations: Sequence[Derivation]
) -> tuple[Factor, ...]:
    histories = [each for each in derivations if isinstance(each, History)]
    rules = [each for each in derivations if isinstance(each, DerivedColumn)]
    origins = origins_with(rules, histories[0].outputs if histories else {})
    return tuple(
        dataclasses.replace(factor, origin=origins.get(factor.name, factor.origin))
        for factor in factors
    )


def _with_rated_groups(factor: Factor, estimators: Iterable[Form]) -> Factor:
    rating = [each for each in estimators if isinstance(each, ExperienceForm)]
    if not (isinstance(factor, Group) and rating):
        return factor
    rated = np.concatenate([each.rated_groups(factor.name) for each in rating])
    return dataclasses.replace(factor, rated=rated)


def _saved_estimators(folder: Path) -> list[dict[str, Any]]:
    return [storage.read_json(file) for file in (folder / "estimators").rglob(STATE_FILE)]


def _has_own_code(estimators: Sequence[Mapping[str, Any]]) -> bool:
    return not all(form_of(saved["estimator"]) for saved in estimators)


def _saved_loadings(saved: Mapping[str, Any]) -> tuple[Loading, ...] | None:
    if saved["loadings"] is None:
        return None
    steps = zip_longest(saved["loadings"], saved.get("loading_kinds", ()))
    return tuple(Loading(**step, kind=kind) for step, kind in steps)


def _estimator_folder(folder: Path, position: int) -> Path:
    return folder / "estimators" / str(position)


def _shown(prefix: str, rates: Rates, premium_only: bool) -> dict[str, np.ndarray]:
    premium = rates.premium
    frequency, severity = np.full((2, len(premium)), np.nan) if premium_only else rates
    columns = {"frequency": frequency, "severity": severity, "pure_premium": premium}
    return {f"{prefix}{name}": values for name, values in columns.items()}


def over_benefits(rates: Sequence[RatePair]) -> Rates:
    """Add up the frequency, and find the severity that makes the total premium."""
    if len(rates) == 1:
        return Rates(*rates[0])
    frequency = sum((own for own, _ in rates), np.zeros(1))
    return Rates(frequency, sum(own * severity for own, severity in rates) / frequency)
