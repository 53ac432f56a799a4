"""The pairs of factors that interact in a GLM: named by the user, or chosen by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from mlpricing.errors import InputError, nearest
from mlpricing.models.design import pair_roughness, roughness
from mlpricing.models.parts import Part
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import MISSING, Factor, Levels
from mlpricing.scoring.forms.design import Term
from mlpricing.scoring.forms.rates import Rates

Columns = tuple[int, int]

_MOST_PAIRS = 6
# The most combinations of levels in a pair, where a numeric factor counts as 8 levels.
_MOST_NAMED, _MOST_CHOSEN, _OF_A_NUMBER = 1000, 250, 8
# A pair is tried on a table with this many groups of each factor, under priors this precise.
_GROUPS = 10
_PRECISIONS = (10.0, 100.0)
_STEPS = 3


def named_pairs(named: Any, factors: Sequence[Factor]) -> list[Columns]:
    """The columns of the pairs in `params.interactions`."""
    names, pairs = [factor.name for factor in factors], list[Columns]()
    if not isinstance(named, list | tuple) or not all(map(_is_pair, named)):
        raise InputError(
            f"params.interactions must be `auto`, or pairs of factors as in [[age, sex]], "
            f"not {named!r}"
        )
    for pair in named:
        for name in pair:
            if name not in names:
                hint = nearest(name, names) or f" Use one of {', '.join(names)}."
                raise InputError(f"params.interactions: the model has no factor {name!r}.{hint}")
        first, second = map(names.index, pair)
        if first == second or {first, second} in map(set, pairs):
            raise InputError(f"params.interactions: {list(pair)} repeats a factor or a pair")
        if (size := _combinations(factors, (first, second))) > _MOST_NAMED:
            raise InputError(
                f"params.interactions: {list(pair)} has {size:,} combinations of levels, and the "
                f"limit is {_MOST_NAMED:,}. Raise data.rare_level, or use gbm."
            )
        pairs.append((first, second))
    return pairs


def choose_pairs(
    sample: Sample, parts: Sequence[Part], fit: Callable[[Sample], Callable[[np.ndarray], Rates]]
) -> list[Columns]:
    """The pairs that lower the held-out loss of the additive model that `fit` gives, best first.

    Each pair is tried on what the earlier ones left. Its gain must exceed both its standard error
    over the folds and the luck that the best of so many pairs would have.
    """
    sides = [_Side.of(sample, column) for column in range(len(sample.factors))]
    varied = [column for column, side in enumerate(sides) if len(side.term.labels) > 1]
    pairs = [p for p in combinations(varied, 2) if _combinations(sample.factors, p) <= _MOST_CHOSEN]
    folds: list[list[_FoldResiduals]] = [[] for _ in parts]
    for halves in sample.folds() if pairs else ():
        price = fit(halves[0])
        rates = [price(half.codes) for half in halves]
        for half in halves:
            half.forget("codes", "distinct")
        groups = [[s.group[np.searchsorted(sample.index, h.index)] for s in sides] for h in halves]
        for part, own in zip(parts, folds, strict=True):
            means = [each.part(part.name) for each in rates]
            own.append(
                _FoldResiduals(part, max(part.dispersion(sample), 0.1), halves, means, groups)
            )
    if len(folds[0]) < 2:
        return []
    luck, chosen = 1 + np.log(len(pairs)), list[Columns]()
    while pairs and len(chosen) < _MOST_PAIRS:
        tried = {pair: _tried(pair, sides, folds) for pair in pairs}
        gains = {pair: own.sum() for pair, (own, _) in tried.items()}
        pairs = [
            pair
            for pair, (own, _) in tried.items()
            if gains[pair] > max(luck, own.std(ddof=1) * np.sqrt(len(own)))
        ]
        if pairs:
            chosen.append(best := max(pairs, key=gains.__getitem__))
            pairs.remove(best)
            for fold, effect in tried[best][1]:
                fold.take(best, effect)
    return chosen


@dataclass(frozen=True)
class _Side:
    """A factor in a few groups: equal shares of an ordered one, or else its heaviest levels."""

    term: Term
    group: np.ndarray

    @classmethod
    def of(cls, sample: Sample, column: int) -> "_Side":
        factor, (values, which) = sample.factors[column], sample.distinct[column]
        exposure = np.bincount(which, sample["exposure"])
        ordered = not isinstance(factor, Levels) or factor.ordered
        missing = ordered and factor.labels[factor.positions(values[-1:])[0]] == MISSING
        if len(values) <= _GROUPS:
            group = np.arange(len(values))
        elif ordered:
            # Halfway to equal numbers of values, so that a thin tail has groups too.
            share = np.cumsum(exposure / exposure.sum() + 1 / len(values)) / 2
            group = np.minimum((share * _GROUPS).astype(int), _GROUPS - 1)
            group[-1] += missing
            group = np.unique(group, return_inverse=True)[1]
        else:
            group = np.minimum(np.argsort(np.argsort(-exposure, kind="stable")), _GROUPS)
        labels = ("",) * (group.max() + 1 - missing) + (MISSING,) * missing
        return cls(Term(labels, 0, ordered), group.astype(np.uint8)[which])


@dataclass
class _FoldResiduals:
    """One part in one fold. Each list holds the training cells' value, then the held-out ones'."""

    part: Part
    dispersion: float
    samples: Sequence[Sample]
    means: list[np.ndarray]
    groups: list[list[np.ndarray]]

    def __post_init__(self) -> None:
        self._claims = [self._claims_of(half) for half in (0, 1)]

    def _claims_of(self, half: int) -> tuple[np.ndarray, np.ndarray]:
        part, sample, mean = self.part, self.samples[half], self.means[half]
        seen = part.claims_seen(part.totals(sample), mean)
        return seen / self.dispersion, part.claims_behind(
            part.weights(sample), mean
        ) / self.dispersion

    def _places(self, half: int, pair: Columns, across: int) -> np.ndarray:
        return self.groups[half][pair[0]].astype(np.intp) * across + self.groups[half][pair[1]]

    def tables(self, pair: Columns, shape: tuple[int, int]) -> list[list[np.ndarray]]:
        """The claims seen and expected in each combination of groups: training, then held-out."""
        places = [self._places(half, pair, shape[1]) for half in (0, 1)]
        return [
            [np.bincount(at, claims, shape[0] * shape[1]) for claims in own]
            for at, own in zip(places, self._claims, strict=True)
        ]

    def take(self, pair: Columns, effect: np.ndarray) -> None:
        for half in (0, 1):
            multipliers = np.exp(effect).ravel()[self._places(half, pair, effect.shape[1])]
            self.means[half] = self.means[half] * multipliers
            self._claims[half] = self._claims_of(half)


def _tried(
    pair: Columns, sides: Sequence[_Side], folds: Sequence[Sequence[_FoldResiduals]]
) -> tuple[np.ndarray, list[tuple[_FoldResiduals, np.ndarray]]]:
    """Each fold's gain in log-likelihood over the parts that gain, and the effects behind it."""
    one, other = (sides[column].term for column in pair)
    shape = len(one.labels), len(other.labels)
    # The two factors' own curves may move too, in the baseline as well: that is no interaction.
    means = [np.full((size, size), 1 / size) for size in shape]
    alone = np.kron(roughness(one), means[1] / shape[1])
    alone += np.kron(means[0] / shape[0], roughness(other)) + 1e-6 * np.eye(len(alone))
    crossed = pair_roughness(one, other)
    priors = [_PRECISIONS[0] * alone + precision * crossed for precision in (1e7, *_PRECISIONS)]
    gains, kept = np.zeros(len(folds[0])), list[tuple[_FoldResiduals, np.ndarray]]()
    for own in folds:
        part, effects, losses = own[0].part, [], []
        for fold in own:
            train, (seen, expected) = fold.tables(pair, shape)
            effects.append([_effect(part, train[0], train[1], prior) for prior in priors])
            losses.append(part.loss(seen, expected, np.exp(effects[-1])).sum(axis=1))
        best = int(np.sum(losses, axis=0).argmin())
        gains += [each[0] - each[best] for each in losses]
        kept += [(fold, e[best].reshape(shape)) for fold, e in zip(own, effects, strict=True)]
    return gains, kept


def _effect(part: Part, seen: np.ndarray, expected: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The log multiplier of each place of a table, by a few bounded Newton steps."""
    effect = np.zeros(len(seen))
    for _ in range(_STEPS):
        mean = np.exp(effect)
        above, below = part.claims_behind(expected, mean), part.claims_seen(seen, mean)
        hessian = prior + np.diag((2 - part.power) * above + (part.power - 1) * below)
        factor = linalg.cho_factor(hessian, check_finite=False)
        step = linalg.cho_solve(factor, above - below + prior @ effect, check_finite=False)
        effect -= step / max(1, np.abs(step).max())
        if np.abs(step).max() < 0.1:
            break
    return effect


def _is_pair(pair: Any) -> bool:
    return isinstance(pair, list | tuple) and [isinstance(name, str) for name in pair] == [True] * 2


def _combinations(factors: Sequence[Factor], pair: Columns) -> int:
    one, other = (
        len(factors[at].labels) if isinstance(factors[at], Levels) else _OF_A_NUMBER for at in pair
    )
    return one * other
