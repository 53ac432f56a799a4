"""The first step: read and check all that needs no fit, and collapse the rows to cells."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.data_parts import listed
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.database import machine_bytes
from mlpricing.data.periods import in_time_order
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.adjustments import effect_rows
from mlpricing.data.training.capacity import check_capacity
from mlpricing.data.training.cells import collapse
from mlpricing.data.training.folds import folds_of
from mlpricing.data.training.group_rows import with_group_rows
from mlpricing.data.training.loading import load_prepared
from mlpricing.data.training.member_rows import with_members
from mlpricing.data.training.prepare import PreparedRows, corrected, learn_factors
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.evaluation.pricing.entrants import Entrant, check_entrants, entrants, factors_as_read
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.production.actual_expected import residual_squares
from mlpricing.evaluation.training_record import TrainingRecord, record_fingerprints
from mlpricing.models.glm.estimator import Glm
from mlpricing.models.sample import Sample
from mlpricing.models.wrapping import innermost
from mlpricing.premium.controls import base_mix
from mlpricing.premium.doubts import with_doubts
from mlpricing.premium.linked_forecasts import Forecasts
from mlpricing.premium.matrix import MatrixRows, matrix_rows
from mlpricing.premium.period import PricePeriod, price_period
from mlpricing.premium.target import Target
from mlpricing.premium.terms import PremiumTerms, read_terms, with_forecasts, with_trend
from mlpricing.progress import silenced
from mlpricing.report.shock.correction import Correction
from mlpricing.scoring.derivations import Age, Derivation, History
from mlpricing.scoring.derived_columns import needed_for, origins_with
from mlpricing.scoring.factors import Factor, Group
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.values.headers import bare_name
from mlpricing.tasks.base import Workspace
from mlpricing.tasks.pricing.shock import check_shock, shock_effects


@dataclass(frozen=True)
class TrainingCells:
    """`template` is a model without estimators: the factors, the controls and the inputs."""

    rows: Rows
    folding: FoldedCells
    grid: MatrixRows
    template: PricingModel
    period: PricePeriod
    # The base period's cells, where controls have several levels in it.
    base: Target | None

    @property
    def sample(self) -> Sample:
        """All the cells, with their actual sums over all benefits."""
        return Sample(self.folding.cells, None)


def training_on(
    rows: Rows,
    prepared: PreparedRows,
    experiment: PricingExperiment,
    models: Sequence[Entrant],
    memory: int | None,
) -> TrainingCells:
    """Collapse the rows to cells, and keep what more of them the `models` need."""
    data = experiment.data
    needs_rows = [spec.label for spec, estimator in models if estimator.needs_rows]
    period = price_period(experiment, prepared)
    origins = origins_with(prepared.portfolio.derived, prepared.applied.history)
    factors, held = learn_factors(rows, experiment, _held_at(period, rows), origins)
    factors = factors_as_read(factors, experiment.models, held)
    factors += tuple(Group(name) for name in _group_columns(experiment, rows))
    folds = folds_of(rows, experiment, prepared.training_periods)
    check_capacity(rows, factors, folds, needs_rows, memory or machine_bytes() // 2)
    small = SmallCells(experiment.min_members, 1, data.cells)
    if not rows.one_each:
        members = f"(SELECT key AS member FROM {rows.source})"
        small = SmallCells.of(rows.connection, members, experiment.min_members, data.cells)
    cells = collapse(
        rows,
        factors,
        folds,
        cell_rows=data.cells,
        costly=True,
        benefit_costs=experiment.ranking.needs_rows,
        small=small,
    )
    if any(isinstance(innermost(estimator), Glm) for _, estimator in models):
        cells = with_members(rows, cells)
    by_time = folds.rolling or experiment.split.from_period is not None
    cells = with_group_rows(rows, cells, by_time, data.year_starts)
    pooled = None
    if needs_rows:
        pooled = collapse(rows, factors, folds, keep_rows=True, cell_rows=data.cells, small=small)
        pooled = dataclasses.replace(pooled, members=cells.members)
    grid = matrix_rows(factors, cells.codes, experiment.matrix_by)
    derivations = _derivations(experiment, prepared, factors)
    template = PricingModel(factors, {}, {}, held, data.insured_value, derivations)
    if not template.rated:
        raise InputError("data.factors: every factor is a control, which leaves none to price by")
    folding = FoldedCells(cells, grid.groups, pooled).ranked_by(experiment.ranking, rows)
    base = base_mix(rows, template, period)
    return TrainingCells(rows, folding, grid, template, period, base)


def _group_columns(experiment: PricingExperiment, rows: Rows) -> list[str]:
    """Name the columns by which the experiment's models rate groups."""
    data = experiment.data
    roles = dict.fromkeys(rows.columns, "is a factor. Take it out of data.factors")
    for benefit in data.outcome_columns.values():
        outcomes = (*listed(benefit.claims), *listed(benefit.cost))
        roles |= dict.fromkeys(outcomes, "is an outcome, unknown when a member is priced")
    if len(data.member) == 1:
        roles[data.member[0]] = "is the member's id. For a member's own past, use data.history"
    names = []
    for model in experiment.models:
        if model.estimator == "experience" and (given := model.params.get("group")):
            names.append(str(given))
            for column, role in roles.items():
                if bare_name(column) == bare_name(names[-1]):
                    raise InputError(f"models: {model.label}: the group {given!r} {role}.")
    return sorted(set(names))


def _derivations(
    experiment: PricingExperiment, prepared: PreparedRows, factors: Sequence[Factor]
) -> tuple[Derivation, ...]:
    derivations: list[Derivation] = [
        Age(name, spec.born, spec.at.isoformat() if spec.at else None)
        for name, spec in experiment.data.factors.items()
        if spec.born
    ]
    if prepared.history_settings is not None:
        derivations.append(History(prepared.applied.history, prepared.history_settings))
    names = (factor.name for factor in factors)
    return (*derivations, *needed_for(names, prepared.portfolio.derived))


def _held_at(period: PricePeriod, rows: Rows) -> str | None:
    """The period whose levels the controls are held at.

    Before a refit, the base period may still be among the test rows. Then the last one serves.
    """
    if not period.span or not period.has_base_rows:
        return period.base
    if period.span[-1] not in period.fitted:
        return period.span[-1]
    present = rows.distinct("period")
    return period.span[-1] if period.span[-1] in present else in_time_order(present)[-1]


def data_fingerprint(prepared: PreparedRows) -> str:
    rows = prepared.rows
    fitted = [f"{name}_{i}" for i in range(len(rows.benefits)) for name in ("claims", "fit_cost")]
    factors = [rows.columns[name] for name in sorted(rows.columns)]
    return rows.fingerprint([*_scored(rows), *fitted, *factors, "is_test"])


def fingerprints(prepared: PreparedRows, training: TrainingCells) -> dict[str, str]:
    """Two runs have comparable `cv_` figures when their folds agree, and `test_` ones likewise."""
    scored = _scored(prepared.rows)
    folds = training.folding.cells.folds
    return {
        "data_fingerprint": data_fingerprint(prepared),
        "folds_fingerprint": training.rows.fingerprint([*scored, *folds.sql, *folds.repeats]),
        "test_fingerprint": prepared.test.fingerprint(scored),
    }


def _scored(rows: Rows) -> list[str]:
    return ["key", "period", "exposure", "insured_value", rows.total("claims"), rows.total("cost")]


def basis_of(
    prepared: PreparedRows, training: TrainingCells, effects: pd.DataFrame | None
) -> dict[str, Any]:
    """The content of `basis.json`. `effects` are the shock's, if there is one."""
    sample = training.sample
    rows = training.rows
    mix = {
        factor.name: np.bincount(factor.positions(codes), sample["exposure"], len(factor.labels))
        for factor, codes in zip(sample.factors, sample.codes.T, strict=True)
    }
    periods = rows.distinct("period")
    [on_test_rows] = rows.one("bool_or(is_test)")
    of_split, of_all, of_fitted = record_fingerprints(prepared.rows, on_test_rows)
    record = TrainingRecord(
        fingerprint=of_split,
        all_fingerprint=of_all,
        fitted_fingerprint=of_fitted,
        fitted_on_test_rows=on_test_rows,
        periods=[period for period in prepared.portfolio.periods if period in periods],
        base_period=prepared.base_period,
        exposure=float(sample["exposure"].sum()),
        mix={name: exposure.tolist() for name, exposure in mix.items()},
        effects=[] if effects is None else effect_rows(effects),
        test=_totals(prepared.test) | _progress(prepared, training.period),
        period=dataclasses.asdict(training.period),
    )
    return vars(record)


def _progress(prepared: PreparedRows, period: PricePeriod) -> dict[str, float]:
    if set(prepared.portfolio.periods) <= set(period.fitted) or "index" in prepared.adjustments:
        return {}
    sums = prepared.test.sums({"exposure": "exposure"}, {"period": "period"})
    return {
        "progress": float(np.average(sums["period"].map(period.progress), weights=sums["exposure"]))
    }


def _totals(rows: Rows) -> dict[str, float]:
    members = rows.by_member({"e": rows.weigh("exposure"), "c": rows.weigh(rows.total("cost"))})
    sums = "sum(e), sum(c), sum(c * c), sum(c * e), sum(e * e)"
    query = f"SELECT {sums} FROM {members}"
    exposure, cost, squares, products, weights = rows.connection.execute(query).fetchall()[0]
    if not exposure:
        return {}
    totals = {
        "exposure": exposure,
        "cost": cost,
        "variance": residual_squares(cost / exposure, squares, products, weights),
    }
    # The last digits of a parallel sum differ from run to run.
    return {name: float(f"{value:.8g}") for name, value in totals.items()}


Models = Sequence[Entrant]


@dataclass(frozen=True)
class Shocked:
    """A shock's effects, and the rows as they were before the correction."""

    correction: Correction
    uncorrected: PreparedRows


@dataclass(frozen=True)
class PricingInputs:
    experiment: PricingExperiment
    models: Models
    prepared: PreparedRows
    # Of the training rows of `prepared`.
    training: TrainingCells
    # None without a `premium` section.
    terms: PremiumTerms | None
    fingerprint: str
    memory: int | None
    shocked: Shocked | None = None

    def training_on(self, prepared: PreparedRows, *, with_test_rows: bool) -> TrainingCells:
        rows = prepared.rows if with_test_rows else prepared.training
        return training_on(rows, prepared, self.experiment, self.models, self.memory)


def read(experiment: PricingExperiment, workspace: Workspace) -> PricingInputs:
    """Everything that can be refused without a fit. It writes no file."""
    models = entrants(experiment.models, experiment.seed, experiment.ranking)
    portfolios = workspace.portfolios
    memory = workspace.memory
    prepared = load_prepared(
        portfolios.connection,
        experiment,
        portfolios.load(experiment),
    )
    terms = read_terms(experiment, prepared)
    check_shock(experiment, prepared)
    training = training_on(prepared.training, prepared, experiment, models, memory)
    models = check_entrants(
        models, training.folding, experiment.data.controls, list(experiment.data.variables)
    )
    _require_fixed_rates(models, training.folding)
    fingerprint = data_fingerprint(prepared)
    return PricingInputs(experiment, models, prepared, training, terms, fingerprint, memory)


def _require_fixed_rates(models: Models, folding: FoldedCells) -> None:
    """Refuse multipliers that the law fixes where a benefit is priced flat, and would lack them."""
    for spec, _ in models:
        if spec.estimator == "tariff" and spec.params.get("fixed") and folding.thin_benefits:
            raise InputError(
                f"models: {spec.label}: params.fixed cannot hold, as the benefit "
                f"{folding.thin_benefits[0]!r} has so few claims that it is priced flat. Join it "
                "to another."
            )


def with_links(inputs: PricingInputs, workspace: Workspace) -> PricingInputs:
    """The inputs with the shock taken out of the rows, and the forecasts put into the terms.

    Only then can it be said what remains in doubt.
    """
    experiment = inputs.experiment
    # `check` runs no linked experiment.
    unmeasured = bool(experiment.shock and experiment.shock.experiment and not workspace.links)
    if experiment.shock and not unmeasured:
        correction = shock_effects(
            experiment.shock,
            inputs.prepared.portfolio.periods,
            workspace,
            experiment.data.year_starts,
            inputs.prepared.history_periods,
        )
        prepared = corrected(inputs.prepared, correction.effects, experiment)
        if prepared.applied.history:
            # The terms hold rows, whose history must be net of the shock too.
            with silenced():
                inputs = dataclasses.replace(inputs, terms=read_terms(experiment, prepared))
        inputs = dataclasses.replace(
            inputs,
            prepared=prepared,
            training=inputs.training_on(prepared, with_test_rows=False),
            shocked=Shocked(correction, inputs.prepared),
        )
    terms = inputs.terms
    if terms and not unmeasured:
        terms = with_trend(terms, experiment, inputs.prepared, inputs.training.template.factors)
    if terms and (workspace.links or not (experiment.premium and experiment.premium.links)):
        terms = with_forecasts(terms, _base_shock(inputs), _forecasts(experiment, workspace))
    period = inputs.training.period
    factors = inputs.training.template.factors
    prepared = with_doubts(
        experiment, inputs.prepared, period, terms, factors, levels=not unmeasured
    )
    return dataclasses.replace(inputs, prepared=prepared, terms=terms)


def _forecasts(experiment: PricingExperiment, workspace: Workspace) -> Forecasts:
    if not (experiment.premium and experiment.premium.links):
        return {}
    from mlpricing.tasks.forecast import ForecastResult

    paths = experiment.premium.links
    return {path: workspace.linked(path, ForecastResult).findings.forecast for path in paths}


def _base_shock(inputs: PricingInputs) -> float:
    """The shock's effect on the cost of the base period."""
    if not inputs.shocked:
        return 0.0
    rows = inputs.prepared.rows.where(inputs.training.period.in_span)
    cost = rows.total("cost")
    seen, normal = rows.sums({"seen": cost, "normal": f"{cost} * raw_exposure / exposure"}).iloc[0]
    return round(seen / normal - 1, 9) if normal else 0.0
