"""Fitting a candidate: each margin alone, then all parameters together from there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mlpricing.models.copula import special as f
from mlpricing.models.copula.counts import COUNTS
from mlpricing.models.copula.dual import Array, Number
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.likelihood import (
    OWN_DISPERSION,
    Coordinates,
    Outcomes,
    RowLikelihood,
    dependence_at,
    log_bracket,
)
from mlpricing.models.copula.newton import Coordinate, FitError, Likelihood, Maximum
from mlpricing.models.copula.severities import SEVERITIES
from mlpricing.scoring.forms.copula import LINEAR, Candidate, JointFit

# The starts to try for t's degrees of freedom, and their bounds.
_LOG_FREEDOMS = tuple(np.log([100.0, 25.0, 8.0, 3.0]))
_LOG_FREEDOM_BOUNDS = (np.log(2.0), _LOG_FREEDOMS[0])
_LEAST_SIZE = 1e-3

Margin = dict[str, Coordinate]


@dataclass(frozen=True)
class TrainingRows:
    """Training rows, and the margins fitted to them, which all candidates share.

    `design` has a line for each combination of factors, and `cell` gives each row's line.
    `prior` is the precision matrix of a weak prior on each part's coefficients.
    """

    design: Array
    prior: Array
    cell: Array
    exposure: Array
    claims: Array
    cost: Array
    weight: Array
    cell_rows: bool

    @cached_property
    def outcomes(self) -> Outcomes:
        """Claimants, or every row where rows are cells."""
        rows = np.flatnonzero((self.claims > 0) | self.cell_rows)
        claims, cost = self.claims[rows], self.cost[rows]
        costed = np.flatnonzero((claims > 0) & (cost > 0))
        used, cell = np.unique(self.cell[rows], return_inverse=True)
        return Outcomes(
            design=self.design[used],
            cell=cell,
            log_exposure=np.log(self.exposure[rows]),
            claims=claims,
            weight=self.weight[rows],
            costed=costed,
            log_average=np.log(cost[costed] / claims[costed]),
            truncated=not self.cell_rows,
        )

    def fit(self, severity: str, count: str, family: str) -> JointFit:
        """The joint maximum likelihood fit, at the rotation with the highest likelihood."""
        fits: list[JointFit] = []
        errors = []
        for candidate, start in self._openings(Candidate(severity, count, family)):
            try:
                rival = max((fit.loglik for fit in fits), default=-np.inf)
                maximum = self._joint(candidate, start).maximise(rival)
            except FitError as error:
                errors.append(error)
            else:
                self._maxima[candidate] = maximum
                fits.append(self._as_fit(candidate, maximum))
        if not fits:
            raise errors[0]
        return max(fits, key=lambda fit: fit.loglik)

    def fit_near(self, whole: "TrainingRows", fit: JointFit) -> JointFit:
        """Fit a candidate from its `fit` to `whole`, which has this design and further rows."""
        known = whole._maxima[fit.candidate]
        share = self.outcomes.weight.sum() / whole.outcomes.weight.sum()
        near = replace(known, information=share * known.information)
        maximum = self._joint(fit.candidate, fit.shapes).maximise(near=near)
        return self._as_fit(fit.candidate, maximum)

    def independent(self, candidate: Candidate) -> dict[str, Array]:
        """The estimates of a candidate's margins when each is fitted alone."""
        margins = self._margins_of(candidate)
        return {name: each.start for name, each in margins.items()} | self._any_claim[1]

    def std_errors(self, fit: JointFit) -> dict[str, Array]:
        """The standard errors of a fit's coordinates."""
        errors = self._joint(fit.candidate, fit.shapes).std_errors(fit.values)
        likelihood, values = self._any_claim
        return errors | (likelihood.std_errors(values) if likelihood else {})

    def coordinates(self, values: dict[str, Array]) -> Coordinates:
        """The coordinates of each row of `outcomes`, at the given estimates."""
        design, cell = self.outcomes.design, self.outcomes.cell
        return {
            name: (design @ value)[cell] if name in LINEAR else value[0]
            for name, value in values.items()
        }

    def _margins_of(self, candidate: Candidate) -> Margin:
        """Both margins' coordinates, starting at their fits under independence."""
        fitters = {candidate.severity: self._fit_severity, candidate.count: self._fit_count}
        for name, fitter in fitters.items():
            if name not in self._margins:
                self._margins[name] = fitter(candidate)
        return self._margins[candidate.severity] | self._margins[candidate.count]

    @cached_property
    def _margins(self) -> dict[str, Margin]:
        return {}

    @cached_property
    def _maxima(self) -> dict[Candidate, Maximum]:
        return {}

    def _as_fit(self, candidate: Candidate, maximum: Maximum) -> JointFit:
        values = maximum.values | self._any_claim[1]
        return JointFit(candidate, values, maximum.loglik, not self.cell_rows)

    def _openings(self, candidate: Candidate) -> list[tuple[Candidate, dict[str, float]]]:
        """The rotations worth a joint fit, each with its best start at the margins' own fits."""
        family, outcomes = FAMILIES[candidate.family], self.outcomes
        at = self.coordinates(self.independent(candidate))
        rows, weight = RowLikelihood(outcomes, candidate), outcomes.weight[outcomes.costed]
        with np.errstate(all="ignore"):
            a, jump = rows.severity_terms(at)[1], rows.count_terms(at)[1]

        def opening(turned: Candidate) -> tuple[float, Candidate, dict[str, float]]:
            def gain(name: str, value: float) -> float:
                with np.errstate(all="ignore"):
                    bracket = log_bracket(dependence_at(turned, start | {name: value}), a, jump)
                return float(np.nan_to_num(weight @ (bracket - jump.log_mass), nan=-np.inf))

            grids = {"dependence": family.starts}
            if family.has_freedom:
                grids["log_freedom"] = _LOG_FREEDOMS
            start = {name: grid[0] for name, grid in grids.items()}
            for name, grid in grids.items():
                best, start[name] = _first_peak(partial(gain, name), grid)
            return best, turned, start

        openings = [opening(replace(candidate, rotation=angle)) for angle in family.rotations]
        openings.sort(key=lambda each: -each[0])
        # A rotation that starts no better than independence leans the wrong way.
        kept = [each for each in openings if each[0] > 0] or openings[:1]
        return [(turned, start) for _, turned, start in kept]

    def _joint(self, candidate: Candidate, start: dict[str, float]) -> Likelihood:
        family, outcomes = FAMILIES[candidate.family], self.outcomes
        coordinates = self._margins_of(candidate)
        for name, bounds in (("dependence", family.bounds), ("log_freedom", _LOG_FREEDOM_BOUNDS)):
            if name in start:
                coordinates[name] = Coordinate(np.array([start[name]]), bounds=bounds)
        rows = RowLikelihood(outcomes, candidate).joint
        return Likelihood(rows, coordinates, outcomes.cell, outcomes.weight)

    def _fit_severity(self, candidate: Candidate) -> Margin:
        outcomes = self.outcomes
        design, log_average = outcomes.design, outcomes.log_average
        cell, weight = outcomes.cell[outcomes.costed], outcomes.weight[outcomes.costed]
        # A cell's average is the more exact, the more claims it has.
        precision = weight * np.sqrt(outcomes.averaged) if self.cell_rows else weight
        start = self._least_squares(cell, log_average, precision)
        residual = log_average - (design @ start)[cell]
        start[0] += np.log(np.average(np.exp(residual), weights=precision))
        spread = max(np.average(residual**2, weights=precision), 1e-7)
        least, most = SEVERITIES[candidate.severity].bounds
        margin = {
            "severity": Coordinate(start, design, self.prior),
            "log_dispersion": _positive(spread, least, most),
        }
        if self.cell_rows:
            own = spread / np.average(1 / outcomes.averaged, weights=precision)
            margin["log_dispersion"] = _positive(spread / 2, least, most)
            margin[OWN_DISPERSION] = _positive(own / 2, least, most * outcomes.averaged.min())
        rows = RowLikelihood(outcomes, candidate).severity_margin
        return _moved(margin, Likelihood(rows, margin, cell, weight).maximise())

    def _fit_count(self, candidate: Candidate) -> Margin:
        outcomes = self.outcomes
        design, cell, weight = outcomes.design, outcomes.cell, outcomes.weight
        log_rate = np.log(np.maximum(outcomes.claims, 0.5)) - outcomes.log_exposure
        start = self._least_squares(cell, log_rate, weight)
        margin = {"frequency": Coordinate(start, design, self.prior)}
        if COUNTS[candidate.count].has_size:
            spread = np.average((log_rate - (design @ start)[cell]) ** 2, weights=weight)
            # At the upper bound the variance is within 0.1% of the Poisson's.
            most = 1e3 * outcomes.claims.max()
            margin["log_size"] = _positive(1 / (spread + 1 / most), _LEAST_SIZE, most)
        rows = RowLikelihood(outcomes, candidate).count_margin
        return _moved(margin, Likelihood(rows, margin, cell, weight).maximise())

    def _least_squares(self, cell: Array, target: Array, weight: Array) -> Array:
        design = self.outcomes.design
        normal = design.T * np.bincount(cell, weight, len(design)) @ design + self.prior
        return np.linalg.solve(normal, np.bincount(cell, weight * target, len(design)) @ design)

    @cached_property
    def _any_claim(self) -> tuple[Likelihood | None, dict[str, Array]]:
        """The complementary log-log model of claiming at all, and its estimates."""
        claimed = self.claims > 0
        if self.cell_rows or claimed.all():
            return None, {}
        sign, log_exposure = np.where(claimed, -1.0, 1.0), np.log(self.exposure)

        def rows(at: Coordinates) -> Number:
            return -f.softplus(sign * f.hazard_logit(at["any_claim"] + log_exposure))

        start = np.zeros(self.design.shape[1])
        start[0] = np.log(self.weight @ claimed / (self.weight @ self.exposure))
        coordinates = {"any_claim": Coordinate(start, self.design, self.prior)}
        likelihood = Likelihood(rows, coordinates, self.cell, self.weight)
        return likelihood, likelihood.maximise().values


def _first_peak(gain: Callable[[float], float], starts: tuple[float, ...]) -> tuple[float, float]:
    """The gain and the start at which it stops rising."""
    best = gain(starts[0]), starts[0]
    for start in starts[1:]:
        if (reached := gain(start)) < best[0]:
            break
        best = reached, start
    return best


def _positive(start: float, least: float, most: float) -> Coordinate:
    return Coordinate(np.log([start]), bounds=(np.log(least), np.log(most)))


def _moved(margin: Margin, maximum: Maximum) -> Margin:
    return {name: replace(each, start=maximum.values[name]) for name, each in margin.items()}
