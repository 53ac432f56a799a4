"""A user's `search`, laid over an estimator's own search space."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from mlpricing.config.experiment import Range, Search
from mlpricing.errors import InputError


@dataclass(frozen=True)
class SearchSpace:
    """What is drawn, what is tried first, or else the `candidates` that are all tried."""

    distributions: Mapping[str, BaseDistribution]
    first: Sequence[Mapping[str, Any]] = ()
    candidates: Sequence[Mapping[str, Any]] = ()

    def bounded(
        self,
        search: Search,
        fixed: Collection[str],
        takes_fractions: Callable[[str, float], bool] = lambda name, value: False,
    ) -> "SearchSpace":
        """This space without the `fixed` parameters, and with no trial outside `search`.

        Two whole bounds mean whole numbers, unless the parameter `takes_fractions`.
        """
        if self.candidates:
            return dataclasses.replace(self, candidates=self._candidates_within(search))
        drawn = {name: of for name, of in self.distributions.items() if name not in fixed}
        for name, wanted in search.items():
            if not isinstance(wanted, Range):
                drawn[name] = CategoricalDistribution(wanted)
                continue
            own, step = self.distributions.get(name), wanted.step
            whole = all(isinstance(bound, int) for bound in (wanted.low, wanted.high, step or 1))
            if isinstance(own, IntDistribution) and not whole:
                raise InputError(f"search.{name}: its bounds must be whole numbers")
            fractions = isinstance(own, FloatDistribution) or (
                own is None and takes_fractions(name, wanted.low + 0.5)
            )
            if whole and not fractions:
                bounds = int(wanted.low), int(wanted.high)
                drawn[name] = IntDistribution(*bounds, log=wanted.log, step=int(step or 1))
            else:
                drawn[name] = FloatDistribution(wanted.low, wanted.high, log=wanted.log, step=step)
        first = [
            {name: value for name, value in params.items() if _within(value, search.get(name))}
            for params in self.first
        ]
        return SearchSpace(drawn, first)

    def _candidates_within(self, search: Search) -> list[Mapping[str, Any]]:
        names = list(dict.fromkeys(name for each in self.candidates for name in each))
        for name in search:
            if name not in names:
                raise InputError(
                    f"search.{name}: this estimator tries a fixed list of candidates, which "
                    f"`search` can only narrow, by {', '.join(names)}"
                )
        kept = [
            each
            for each in self.candidates
            if all(_within(value, search.get(name)) for name, value in each.items())
        ]
        if not kept:
            raise InputError("search: none of the estimator's candidates lies within it")
        return kept


def extremes(distribution: BaseDistribution) -> Sequence[Any]:
    """Every choice, or both ends of a range."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices
    assert isinstance(distribution, IntDistribution | FloatDistribution)
    return distribution.low, distribution.high


def _within(value: Any, wanted: Range | Sequence[Any] | None) -> bool:
    if not isinstance(wanted, Range):
        return wanted is None or value in wanted
    steps = (value - wanted.low) / wanted.step if wanted.step else 0.0
    return bool(wanted.low <= value <= wanted.high and abs(steps - round(steps)) < 1e-9)
