"""A pricing experiment as named steps. Each returns one frozen value."""

from mlpricing.tasks.base import Workspace
from mlpricing.tasks.pricing.fitting import rank_models
from mlpricing.tasks.pricing.loadings import add_loadings
from mlpricing.tasks.pricing.reading import PricingInputs, read, with_links
from mlpricing.tasks.pricing.writing import PricingResult, write_findings

__all__ = ["PricingInputs", "PricingResult", "fit", "read"]


def fit(inputs: PricingInputs, workspace: Workspace) -> PricingResult:
    """All that follows `read`, once the linked experiments have run."""
    settled = with_links(inputs, workspace)
    ranking = rank_models(settled, workspace)
    loaded = add_loadings(settled, ranking)
    return write_findings(settled, ranking, loaded, workspace)
