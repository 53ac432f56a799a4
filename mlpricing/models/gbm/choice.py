"""The learning rate of a search, and the boosters that it keeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlpricing.models.gbm.boosting import STRIDE
from mlpricing.models.parts import SEVERITY, Part, summed_path
from mlpricing.models.trial import Trial

# Large steps find the right amount of boosting quickly. Their noise cancels in a mean of boosters,
# so only a lone one is fitted again in steps that are this many times smaller.
_SEARCH_RATE, _SEARCH_RATE_WITH_MANY_CELLS, FINER = 0.1, 0.2, 3
_MANY_CELLS = 50_000
# The best trials differ mostly by noise and err differently, so their mean beats the winner.
# So many from each start join it, if they have this share of its gain over the flat price.
_KEPT_OF_A_START, _KEPT_OF_A_START_WITH_MANY_CELLS = 3, 1
_SHARE_TO_JOIN = 0.5


def best_recipes(
    part: Part, trials: Sequence[Trial], own: Mapping[str, Any], rate: float | None
) -> list[dict[str, Any]]:
    """The parameters of each booster to average. `own` and `rate` are what the user gave."""
    paths = [[notes[part.name] for notes in trial.fold_notes] for trial in trials]
    gains, cells = [-summed_path(own).min() for own in paths], trials[0].fold_notes[0]["cells"]
    most = _KEPT_OF_A_START_WITH_MANY_CELLS if _is_costly(part, cells) else _KEPT_OF_A_START
    kept: list[dict[str, Any]] = []
    for at in np.argsort(np.negative(gains), kind="stable"):
        params = trials[at].params | dict(own) | {"rounds": best_rounds(paths[at])}
        alike = [other for other in kept if other.get("start") == params.get("start")]
        close = gains[at] >= _SHARE_TO_JOIN * max(gains) > 0
        if not kept or (close and len(alike) < most and params not in alike):
            kept.append(params)
    if kept[0].get("learning_rate", rate):
        return kept
    if len(kept) == 1:
        return [kept[0] | {"rounds": kept[0]["rounds"] * FINER}]
    return [params | {"learning_rate": search_rate(part, cells)} for params in kept]


def search_rate(part: Part, cells: int) -> float:
    return _SEARCH_RATE_WITH_MANY_CELLS if _is_costly(part, cells) else _SEARCH_RATE


def best_rounds(paths: Sequence[Sequence[float]]) -> int:
    return STRIDE * int(summed_path(paths).argmin()) if paths else 0


def _is_costly(part: Part, cells: int) -> bool:
    """Severity is boosted only on the cells with claims, and the other parts on all."""
    return cells > _MANY_CELLS and part != SEVERITY
