"""A pricing experiment in three steps: `read`, `fit` and `write`. Only the last writes a file."""

from collections.abc import Mapping

from mlpricing.evaluation.pricing.results import ModelResult, estimator_tables, leaderboard_metrics
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.progress import collecting
from mlpricing.tasks.base import Workspace
from mlpricing.tasks.pricing.fitting import Exhibit, PricingFit, Ranking, matrix_of, rank_models
from mlpricing.tasks.pricing.loadings import add_loadings
from mlpricing.tasks.pricing.reading import PricingInputs, basis_of, read, with_links
from mlpricing.tasks.pricing.writing import PricingResult, write

__all__ = ["Exhibit", "PricingFit", "PricingInputs", "PricingResult", "fit", "read", "write"]


def fit(inputs: PricingInputs, workspace: Workspace) -> PricingFit:
    """Tune, rank and load the models, once the linked experiments have run."""
    with collecting() as doubts:
        settled = with_links(inputs, workspace)
        ranking = rank_models(settled, workspace)
        results = _results(settled, ranking, add_loadings(settled, ranking))
    return PricingFit(
        inputs=settled, ranking=ranking, results=results, doubts=doubts, executor=workspace.executor
    )


def _results(
    inputs: PricingInputs, ranking: Ranking, with_loadings: Mapping[str, ModelWithLoadings]
) -> list[ModelResult]:
    effects = inputs.shocked.correction.effects if inputs.shocked else None
    basis = basis_of(inputs.prepared, ranking.training, effects)
    results = []
    for swept in ranking.models:
        own = with_loadings[swept.spec.label]
        tested = ranking.tested.scores.get(swept.spec.label, {})
        result = ModelResult(
            swept=swept,
            with_loadings=own,
            metrics=leaderboard_metrics(swept, ranking.models[0], tested),
            matrix=matrix_of(own.model, ranking.training),
            basis=basis,
            tables=estimator_tables(swept),
        )
        results.append(result)
    return results
