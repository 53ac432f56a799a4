"""A pricing experiment as named steps. Each returns one frozen value."""

from mlpricing.tasks.experiments.pricing.findings import PricingFindings, write_findings
from mlpricing.tasks.experiments.pricing.inputs import PricingInputs, read, with_links
from mlpricing.tasks.experiments.pricing.loadings import add_loadings
from mlpricing.tasks.experiments.pricing.ranking import rank_models
from mlpricing.tasks.running.workspace import Workspace

__all__ = ["PricingFindings", "PricingInputs", "fit", "read"]


def fit(inputs: PricingInputs, workspace: Workspace) -> PricingFindings:
    """All that follows `read`, once the linked experiments have run."""
    settled = with_links(inputs, workspace)
    ranking = rank_models(settled, workspace)
    loaded = add_loadings(settled, ranking)
    return write_findings(settled, ranking, loaded, workspace)
