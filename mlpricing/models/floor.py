"""The least price of a model that may predict nothing, or less."""

import numpy as np

from mlpricing.models.sample import Sample
from mlpricing.progress import warn

# As a share of the mean. The deviance that ranks models has no value at a price of 0.
FLOOR = 0.01


def warn_of_floor(subject: str, floored: np.ndarray, sample: Sample, remedy: str = "") -> None:
    """Warn where the floor prices a hundredth of the exposure, or more."""
    if (share := np.average(floored, weights=sample["exposure"])) >= 0.01:
        warn(
            f"{subject} next to nothing, or less, for {share:.0%} of the exposure, which is priced "
            f"at {FLOOR:.0%} of the mean premium. {remedy}".strip()
        )
