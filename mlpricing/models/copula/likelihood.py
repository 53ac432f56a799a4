"""Each row's log-likelihood: h(x, y) = f(x) [D(G(y) | F(x)) - D(G(y - 1) | F(x))]."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mlpricing.models.copula import special as f
from mlpricing.models.copula.counts import COUNTS, Count, Truncated
from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.dual import Array, Number, plain, put, take
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.severities import SEVERITIES, Severity
from mlpricing.scoring.distinct import distinct_rows
from mlpricing.scoring.forms.copula import Candidate

Coordinates = Mapping[str, Number]
# The coordinate of what each claim adds to a cell's dispersion, and averaging takes away.
OWN_DISPERSION = "log_claim_dispersion"
_SEVERITY = ("severity", "log_dispersion", OWN_DISPERSION)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def dispersion_at(at: Coordinates, claims: Array | float) -> Number:
    """The dispersion of an average of so many claims. Only in a model of cells does it shrink."""
    shared = f.exp(at["log_dispersion"])
    return shared + f.exp(at[OWN_DISPERSION]) / claims if OWN_DISPERSION in at else shared


def severity_at(candidate: Candidate, at: Coordinates, claims: Array | float = 1.0) -> Severity:
    """The distribution of the average cost over its mean."""
    return SEVERITIES[candidate.severity](dispersion_at(at, claims))


def count_at(
    candidate: Candidate, at: Coordinates, log_mean: Number, truncated: bool
) -> Count | Truncated:
    """The distribution of the count."""
    count = COUNTS[candidate.count](log_mean, f.exp(at["log_size"]) if "log_size" in at else None)
    return Truncated(count) if truncated else count


def dependence_at(candidate: Candidate, at: Coordinates) -> Dependence:
    """The copula."""
    family = FAMILIES[candidate.family]
    freedom = f.exp(at["log_freedom"]) if family.has_freedom else None
    return Dependence(family(family.link(at["dependence"]), freedom), candidate.rotation)


@dataclass(frozen=True)
class Outcomes:
    """The rows that the count margin describes. `cell` is each row's line of `design`.

    `costed` lists those with both claims and cost. The others add only their count's probability.
    """

    design: Array
    cell: Array
    log_exposure: Array
    claims: Array
    weight: Array
    costed: Array
    log_average: Array
    truncated: bool

    @cached_property
    def averaged(self) -> Array:
        """The number of claims in each average cost."""
        return self.claims[self.costed]

    @cached_property
    def kinds(self) -> tuple[Array, Array]:
        """A row for each distinct cell, exposure and count, and which of those each row is."""
        return distinct_rows(np.column_stack([self.cell, self.log_exposure, self.claims]))


@dataclass(frozen=True)
class Jump:
    """The count's step in its distribution function, as logits, on the costed rows.

    `before` is given only for `later`, the rows whose count is above the least possible.
    """

    log_mass: Number
    after: Number
    before: Number
    later: Array


class RowLikelihood:
    """The likelihood of a candidate's rows, as a function of their coordinates."""

    def __init__(self, outcomes: Outcomes, candidate: Candidate) -> None:
        self._outcomes, self._candidate = outcomes, candidate
        self._memory: dict[str, tuple[list[Any], Any]] = {}

    def severity_margin(self, at: Coordinates) -> Number:
        """log f(x), with coordinates for the costed rows alone."""
        log_average = self._outcomes.log_average
        density = self._severity(at).log_density(log_average - at["severity"])
        return density - log_average

    def count_margin(self, at: Coordinates) -> Number:
        """log g(y)."""
        first, kind = self._outcomes.kinds
        return take(self._count(at).log_mass(self._outcomes.claims[first]), kind)

    def joint(self, at: Coordinates) -> Number:
        """log h(x, y)."""
        log_density, a = self._remembered(at, _SEVERITY, self.severity_terms)
        log_mass, jump = self._remembered(at, ("frequency", "log_size"), self.count_terms)
        joint = log_density + log_bracket(dependence_at(self._candidate, at), a, jump)
        costed = self._outcomes.costed
        return joint if len(costed) == len(self._outcomes.claims) else put(log_mass, costed, joint)

    def severity_terms(self, at: Coordinates) -> tuple[Number, Number]:
        """log f(x) and the logit of F(x), on the costed rows."""
        log_mean = take(at["severity"], self._outcomes.costed)
        logit = self._severity(at).logit(self._outcomes.log_average - log_mean)
        return self.severity_margin({**at, "severity": log_mean}), logit

    def count_terms(self, at: Coordinates) -> tuple[Number, Jump]:
        """log g(y) on every row, and the jump on the costed ones."""
        (first, kind), count = self._outcomes.kinds, self._count(at)
        claims = self._outcomes.claims[first]
        log_mass, after = count.log_mass(claims), count.logit(claims)
        # G(y - 1) = G(y) - g(y) saves a second incomplete gamma or beta function.
        above_least = claims > int(self._outcomes.truncated)
        step, logit = take(log_mass, above_least), take(after, above_least)
        below = -f.softplus(-logit)
        before = below + f.log_complement(step - below) - f.log_sum(below - logit, step)
        costed = kind[self._outcomes.costed]
        later = np.flatnonzero(above_least[costed])
        before = take(before, (np.cumsum(above_least) - 1)[costed[later]])
        return take(log_mass, kind), Jump(
            take(log_mass, costed), take(after, costed), before, later
        )

    def _severity(self, at: Coordinates) -> Severity:
        return severity_at(self._candidate, at, self._outcomes.averaged)

    def _count(self, at: Coordinates) -> Count | Truncated:
        """The count's distribution for each kind of row."""
        first = self._outcomes.kinds[0]
        log_mean = take(at["frequency"], first) + self._outcomes.log_exposure[first]
        return count_at(self._candidate, at, log_mean, self._outcomes.truncated)

    def _remembered(
        self, at: Coordinates, names: tuple[str, ...], compute: Callable[[Coordinates], Any]
    ) -> Any:
        """The Hessian moves one coordinate at a time, which leaves a margin or both as they are."""
        values = [plain(at[name]) for name in names if name in at]
        known = self._memory.get(names[0])
        if known is None or not all(map(np.array_equal, values, known[0])):
            known = self._memory[names[0]] = values, compute(at)
        return known[1]


def log_bracket(dependence: Dependence, a: Number, jump: Jump) -> Number:
    """log[D(G(y) | u) - D(G(y - 1) | u)], the probability of the count given the average cost."""
    later = jump.later
    after = dependence.conditional(a, jump.after)
    before = dependence.conditional(take(a, later), jump.before)
    # With logits d₁ > d₀, D₁ - D₀ = D₁ (1 - D₀) (1 - exp(d₀ - d₁)) in either tail.
    gap = before - take(after, later)
    flat = np.flatnonzero(plain(gap) > -1e-7 * (1 + np.abs(plain(before))))
    if len(flat):
        gap = put(gap, flat, -1.0)
    rest = put(np.zeros(len(plain(a))), later, f.log_complement(gap) - f.softplus(before))
    bracket = rest - f.softplus(-after)
    if not len(flat):
        return bracket
    rows = later[flat]
    density = _mean_density(
        dependence, take(a, rows), take(jump.before, flat), take(jump.after, rows)
    )
    return put(bracket, rows, take(jump.log_mass, rows) + density)


def _mean_density(dependence: Dependence, a: Number, before: Number, after: Number) -> Number:
    """The log of the copula density's mean over a jump, for where the two D agree too closely."""
    total: Number = None
    mass: Number = None
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        b = before + (after - before) * ((1 + node) / 2)
        share = np.log(weight) - f.softplus(b) - f.softplus(-b)
        term = share + dependence.log_density(a, b)
        total = term if total is None else f.log_sum(total, term)
        mass = share if mass is None else f.log_sum(mass, share)
    return total - mass
