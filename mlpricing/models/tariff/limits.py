"""The limits that the law or a company sets on a tariff's multipliers, each on one factor."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression, minimize_scalar

from mlpricing.errors import InputError, nearest
from mlpricing.scoring.factors import MISSING, OTHER, Factor, Levels, Numeric
from mlpricing.scoring.forms.rating_table import Grouping, RatingTable
from mlpricing.scoring.values.levels import level_of, level_text

# A table breaks a limit when a log multiplier is further beyond it than rounding explains.
_SLACK = 1e-12
# A `Grouping` counts a numeric factor's bands in one byte.
_MOST_FIXED_BANDS = 250
# Against such a weight, no free multiplier can move a fixed one.
_IMMOVABLE = 1e15


@dataclass(frozen=True)
class Limit:
    """All the limits on the factor in `column`. Levels and numbers are given as their codes."""

    column: int
    factor: Factor
    ratio: float = math.inf
    # For a factor with an order of its own, 1 where rates must rise along it and -1 fall.
    direction: int = 0
    # For any other, the levels along which they must rise.
    rising: Sequence[int] = ()
    # By level, or by the lower edge of a band of numbers.
    fixed: Mapping[float, float] = field(default_factory=dict)

    def own_grouping(self) -> Grouping | None:
        """Give the groups that the limits dictate, if they name any levels or bands."""
        factor = self.factor
        if isinstance(factor, Levels):
            count = len(factor.labels)
            is_named = self.fixed or self.rising
            return Grouping(self.column, count, of_level=tuple(range(count))) if is_named else None
        if not self.fixed:
            return None
        edges = tuple(edge for edge in sorted(self.fixed) if edge > factor.low)
        return Grouping(self.column, len(edges) + 1 + factor.has_missing, edges)

    def unreached(self) -> list[float]:
        """List the edges of fixed bands whose numbers are priced at another band's multiplier."""
        factor = self.factor
        if not isinstance(factor, Numeric):
            return []
        edges = sorted(self.fixed)
        lowest = [edge for edge in edges if edge <= factor.low]
        highest = [edge for edge in edges if edge <= factor.high]
        below = [edge for edge in lowest if self.fixed[edge] != self.fixed[lowest[-1]]]
        above = edges[len(highest) :]
        charged = self.fixed[highest[-1]] if highest else None
        return below + [edge for edge in above if self.fixed[edge] != charged]

    def is_broken_by(self, terms: Sequence[RatingTable]) -> bool:
        """Tell whether any two members who differ in this factor alone break a limit."""
        axes = [
            (term, axis, grouping)
            for term in terms
            for axis, grouping in enumerate(term.groupings)
            if grouping.column == self.column
        ]
        codes = self._codes([edge for _, _, grouping in axes for edge in grouping.edges])
        # The most by which the log rate at one code can exceed that at another.
        gaps = np.zeros((len(codes), len(codes)))
        for term, axis, grouping in axes:
            logs = np.moveaxis(np.log(term.premium), axis, 0).reshape(grouping.size, -1)
            groups = self._groups(grouping, codes)
            gaps += (logs[:, None] - logs).max(axis=2)[np.ix_(groups, groups)]
        falls = [gaps[low, high] for low, high in pairwise(self._chain(codes))]
        return bool(max([gaps.max() - math.log(self.ratio), *falls]) > _SLACK)

    def on(self, grouping: Grouping) -> "GroupLimits":
        """State the limits for the groups of a one-way table."""
        codes = self._codes(grouping.edges)
        groups = self._groups(grouping, codes)
        fixed = np.full(grouping.size, np.nan)
        # In order, so that of the edges below the lowest value the last one counts.
        for code, multiplier in sorted(self.fixed.items()):
            fixed[self._groups(grouping, np.array([code]))] = multiplier
        return GroupLimits(self.ratio, list(dict.fromkeys(groups[self._chain(codes)])), fixed)

    def _codes(self, edges: Sequence[float]) -> np.ndarray:
        """List a code for each level, or for each stretch between `edges`. Missing is last."""
        if isinstance(self.factor, Levels):
            return np.arange(len(self.factor.labels), dtype=float)
        codes = np.unique([self.factor.low, *edges])
        return np.append(codes, np.nan) if self.factor.has_missing else codes

    def _chain(self, codes: np.ndarray) -> list[int]:
        """List the places in `codes` along which rates must not fall."""
        if not self.direction:
            return list(self.rising)
        has_missing = self.factor.labels[-1] == MISSING
        return list(range(len(codes) - has_missing))[:: self.direction]

    @staticmethod
    def _groups(grouping: Grouping, codes: np.ndarray) -> np.ndarray:
        return dataclasses.replace(grouping, column=0).groups(codes[:, None])


@dataclass(frozen=True)
class GroupLimits:
    """`rising` lists groups whose multipliers must not fall. `fixed` is NaN for a free group."""

    ratio: float
    rising: Sequence[int]
    fixed: np.ndarray

    def best(self, free: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Find the allowed multipliers m with the least Σ weight · (free / √m + √m).

        That is the premium deviance, up to a constant. The fixed ones keep their proportions, at
        whichever scale is best: the base rate then takes that scale over.
        """
        weight = weight / weight.sum()
        is_fixed = ~np.isnan(self.fixed)
        if not is_fixed.any():
            return self._within(free, weight, self.fixed)
        if is_fixed.all():
            root = np.sqrt(self.fixed)
            return self.fixed * (weight @ (free / root)) / (weight @ root)
        scales = np.log([free.min() / np.nanmax(self.fixed), free.max() / np.nanmin(self.fixed)])
        return _least(
            lambda scale: self._within(free, weight, self.fixed * scale), scales, free, weight
        )

    def _within(self, free: np.ndarray, weight: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Pool neighbours that are out of order, then cut off both ends (Barlow et al. 1972)."""
        is_fixed = ~np.isnan(fixed)
        found = np.where(is_fixed, fixed, free)
        if chain := list(self.rising):
            firm = np.where(is_fixed, _IMMOVABLE, weight)
            found[chain] = isotonic_regression(found[chain], weights=firm[chain]).x
        if found.max() <= found.min() * self.ratio:
            return found
        held = fixed[is_fixed]
        if len(held):
            floors = np.log(sorted([held.max() / self.ratio, held.min()]))
        else:
            floors = np.log([found.min(), found.max() / self.ratio])
        return _least(lambda floor: found.clip(floor, floor * self.ratio), floors, free, weight)


def _least(
    multipliers: Callable[[float], np.ndarray],
    logs: np.ndarray,
    free: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """Give the best `multipliers(x)` for a log x between `logs`, in which the loss is convex."""

    def loss(log: float) -> float:
        root = np.sqrt(multipliers(math.exp(log)))
        return float(weight @ (free / root + root))

    found = minimize_scalar(loss, bounds=tuple(logs), method="bounded", options={"xatol": 1e-9})
    return multipliers(math.exp(found.x))


def read_limits(
    factors: Sequence[Factor], charged: Sequence[str], params: Mapping[str, Any]
) -> list[Limit]:
    """Check the parameters `max_ratio`, `monotone` and `fixed`, and gather them by factor."""
    names = [factor.name for factor in factors]
    limits: dict[str, Limit] = {}
    for key, read in (("max_ratio", _ratio), ("monotone", _order), ("fixed", _fixed)):
        if not isinstance(params[key], Mapping | None):
            raise InputError(f"params.{key} must name each factor, as in {_EXAMPLES[key]}")
        for given, value in (params[key] or {}).items():
            name = level_text(given)
            if name not in names:
                raise InputError(f"params.{key}: {name!r} is no factor.{nearest(name, names)}")
            if name not in charged:
                raise InputError(
                    f"params.{key}.{name} clashes with `factors`, which does not charge by {name}."
                )
            column = names.index(name)
            try:
                fields = read(factors[column], value)
            except InputError as error:
                raise InputError(f"params.{key}.{name}: {error}") from None
            limit = limits.get(name, Limit(column, factors[column]))
            limits[name] = dataclasses.replace(limit, **fields)
    for limit in limits.values():
        _refuse_clash(limit)
    return list(limits.values())


_EXAMPLES = {
    "max_ratio": "{age: 3}",
    "monotone": "{age: increasing}",
    "fixed": "{smoker: {'no': 1, 'yes': 1.5}}",
}


def _positive(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{what} must be a number above 0, not {value!r}")
    return float(value)


def _ratio(factor: Factor, value: Any) -> dict[str, Any]:
    if _positive(value, "the highest rate over the lowest") < 1:
        raise InputError(f"the highest rate over the lowest is at least 1, not {value:g}")
    return {"ratio": float(value)}


def _order(factor: Factor, value: Any) -> dict[str, Any]:
    if isinstance(value, list | tuple) and isinstance(factor, Levels):
        levels = [_level(factor, each) for each in value]
        if len(set(levels)) < max(len(levels), 2):
            raise InputError("list at least two levels, each once, from the cheapest up")
        return {"rising": levels}
    if value not in ("increasing", "decreasing"):
        raise InputError(f"give increasing, decreasing, or a list of levels, not {value!r}")
    direction = 1 if value == "increasing" else -1
    if isinstance(factor, Numeric) or factor.ordered:
        return {"direction": direction}
    numbers = {at: _number(own) for at, own in enumerate(factor.labels) if own != MISSING}
    if factor.pooled or any(map(math.isnan, numbers.values())):
        some = ", ".join(factor.labels[:3])
        raise InputError(f"its levels have no order. List them from the cheapest up: [{some}]")
    return {"rising": sorted(numbers, key=numbers.__getitem__)[::direction]}


def _fixed(factor: Factor, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise InputError("give a multiplier for each level, or for the lower edge of each band")
    stated = {key: _positive(own, f"the multiplier of {key!r}") for key, own in value.items()}
    if isinstance(factor, Levels) and not (factor.edges and all(map(_is_number, stated))):
        return {"fixed": {float(_level(factor, key)): own for key, own in stated.items()}}
    if not all(map(_is_number, stated)) or len(stated) > _MOST_FIXED_BANDS:
        raise InputError(f"give up to {_MOST_FIXED_BANDS} lower edges, as in {{0: 0.7, 21: 1}}")
    by_edge = {_number(key): own for key, own in stated.items()}
    # A number is known only by its band or bin, which must lie on one side of each edge.
    known = factor.edges if isinstance(factor, Levels) else factor.cuts
    lowest = factor.edges[0] if isinstance(factor, Levels) else factor.low
    for edge in by_edge:
        if known and edge > lowest and edge not in known:
            raise InputError(
                f"the factor has no band that starts at {edge:g}. Give it these edges as its "
                "`bands` in data.factors."
            )
    return {"fixed": dict(_by_band(factor, by_edge)) if isinstance(factor, Levels) else by_edge}


def _by_band(factor: Levels, by_edge: Mapping[float, float]) -> Iterator[tuple[float, float]]:
    for band, start in enumerate(factor.edges):
        if begun := [edge for edge in by_edge if edge <= start]:
            yield float(band), by_edge[max(begun)]


def _number(value: Any) -> float:
    try:
        return float(level_text(value))
    except ValueError:
        return math.nan


def _is_number(value: Any) -> bool:
    return math.isfinite(_number(value))


def _level(factor: Levels, given: Any) -> int:
    label = level_of(level_text(given))
    if label in factor.labels:
        return factor.labels.index(label)
    hint = nearest(label, factor.labels) or f" Its levels are {', '.join(factor.labels[:12])}."
    if isinstance(given, bool):
        hint = " Put yes and no in quotes."
    elif OTHER in factor.labels:
        hint += " A rare level is pooled, unless data.rare_level is 0."
    raise InputError(f"no training row has the level {label!r}.{hint}")


def _refuse_clash(limit: Limit) -> None:
    if not limit.fixed:
        return
    name = limit.factor.name
    span = max(limit.fixed.values()) / min(limit.fixed.values())
    if span > limit.ratio * (1 + _SLACK):
        raise InputError(
            f"params.fixed.{name} clashes with params.max_ratio.{name}: its multipliers are "
            f"{span:.6g} to 1, and the limit is {limit.ratio:g} to 1."
        )
    grouping = limit.own_grouping()
    assert grouping is not None
    own = limit.on(grouping)
    held = [group for group in own.rising if not np.isnan(own.fixed[group])]
    labels = grouping.labels(limit.factor)
    for low, high in pairwise(held):
        if own.fixed[low] > own.fixed[high]:
            raise InputError(
                f"params.fixed.{name} clashes with params.monotone.{name}: {labels[low]} is fixed "
                f"at {own.fixed[low]:g}, and may not cost more than {labels[high]}, which is "
                f"fixed at {own.fixed[high]:g}."
            )
