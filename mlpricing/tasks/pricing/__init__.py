"""A pricing experiment in three steps: `read`, `fit` and `write`. Only the last writes a file."""

from collections.abc import Mapping

from mlpricing.config.pricing import PricingExperiment
from mlpricing.evaluation.pricing.results import ModelResult, estimator_tables, leaderboard_metrics
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.progress import collecting
from mlpricing.tasks.base import Workspace
from mlpricing.tasks.pricing import reading
from mlpricing.tasks.pricing.checks import check_prices
from mlpricing.tasks.pricing.fitting import (
    Exhibit,
    PricingFit,
    RankedModels,
    matrix_of,
    rank_models,
)
from mlpricing.tasks.pricing.loadings import add_loadings
from mlpricing.tasks.pricing.reading import PricingInputs, basis_of, with_links
from mlpricing.tasks.pricing.segments import learn_segments, sum_segments
from mlpricing.tasks.pricing.writing import PricingResult, write

__all__ = ["Exhibit", "PricingFit", "PricingInputs", "PricingResult", "fit", "read", "write"]


def read(experiment: PricingExperiment, workspace: Workspace) -> PricingInputs:
    """Read the data, and refuse all that can be refused without a fit."""
    inputs = reading.read(experiment, workspace)
    learn_segments(inputs)
    return inputs


def fit(inputs: PricingInputs, workspace: Workspace) -> PricingFit:
    """Tune, rank and load the models, once the linked experiments have run."""
    with collecting() as doubts:
        settled = with_links(inputs, workspace)
        ranking = rank_models(settled, workspace)
        results = _results(settled, ranking, add_loadings(settled, ranking))
        segments = sum_segments(settled, ranking)
        checks = check_prices(settled, ranking, results[0], segments)
    return PricingFit(
        inputs=settled,
        ranking=ranking,
        results=results,
        segments=segments,
        checks=checks,
        doubts=doubts,
        executor=workspace.executor,
    )


def _results(
    inputs: PricingInputs, ranking: RankedModels, with_loadings: Mapping[str, ModelWithLoadings]
) -> list[ModelResult]:
    effects = inputs.shocked.correction.effects if inputs.shocked else None
    basis = basis_of(inputs.prepared, ranking.training, effects)
    best = ranking.models[0].spec.label
    incumbent = inputs.experiment.incumbent_label
    results = []
    for swept in ranking.models:
        own = with_loadings[swept.spec.label]
        tested = ranking.tested.scores.get(swept.spec.label, {})
        result = ModelResult(
            swept=swept,
            with_loadings=own,
            metrics=leaderboard_metrics(swept, tested, ranking.losses, best, incumbent),
            losses=ranking.losses[swept.spec.label],
            matrix=matrix_of(own.model, ranking.training),
            basis=basis,
            tables=estimator_tables(swept),
        )
        if result.test_projection != 1:
            projected = result.metrics["test_balance"] * result.test_projection
            result.metrics["test_projected_balance"] = projected
        results.append(result)
    return results
