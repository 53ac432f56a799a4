"""One penalised log-linear regression on a design, with its standard errors."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from mlpricing.models.design import penalty as roughness_penalty
from mlpricing.models.design import weak_prior
from mlpricing.models.glm.binned import BinnedMatrix
from mlpricing.models.parts import Part
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.design import Design

# Beyond this size the negative binomial is a Poisson for every purpose.
_LARGEST_SIZE = 1e7
_MOST_STEPS = 100


@dataclass(frozen=True)
class Regression:
    """The cells that inform a part. `alpha` weighs the penalty against the log-likelihood."""

    part: Part
    design: Design
    matrix: BinnedMatrix
    total: np.ndarray
    weight: np.ndarray
    rows: np.ndarray
    penalty: np.ndarray
    # Columns that the others determine, as when two factors are collinear. They are held at 0.
    aliased: np.ndarray

    @classmethod
    def of(cls, sample: Sample, part: Part, design: Design, alpha: float) -> "Regression":
        used = sample[part.weight] > 0
        total, weight = sample[part.total][used], sample[part.weight][used]
        matrix = BinnedMatrix.of(design, sample, used)
        penalty, aliased = alpha * roughness_penalty(design), np.zeros(design.size, bool)
        if alpha < 1:
            penalty += weak_prior(design, sample.codes[used], total)
        if alpha == 0:
            claims = part.claims_behind(weight, part.mean(sample))
            aliased = _aliased(matrix.gram(claims) + penalty)
            penalty += np.diag(aliased * claims.sum())
        return cls(part, design, matrix, total, weight, sample["rows"][used], penalty, aliased)

    def approach(self) -> np.ndarray:
        """Damped Newton steps on the binned matrix: all that a trial needs, and glum's start."""
        poisson = self.part.family == "poisson"
        coefficients = np.zeros(self.design.size)
        coefficients[0] = np.log(self.total.sum() / self.weight.sum())
        loss, mean = self._loss(coefficients)
        for _ in range(_MOST_STEPS):
            curvature = self.weight * mean if poisson else self.total / mean
            slope = curvature - self.total if poisson else self.weight - curvature
            gradient = self.matrix.sums(slope) + self.penalty @ coefficients
            hessian = self.matrix.gram(curvature) + self.penalty
            hessian += np.diag(1e-12 * np.diag(hessian))
            step = linalg.cho_solve(linalg.cho_factor(hessian), gradient)
            # Convergence is quadratic, so after a step this small the error is negligible.
            if np.abs(step).max() < 1e-3:
                return np.where(self.aliased, 0.0, coefficients - step)
            step *= min(1, 3 / np.abs(step).max())
            while (tried := self._loss(coefficients - step))[0] > loss and np.abs(
                step
            ).max() > 1e-9:
                step /= 2
            coefficients, (loss, mean) = coefficients - step, tried
        raise ArithmeticError(f"the {self.part.name} GLM did not converge. Raise params.alpha.")

    def solve(self, tolerance: float) -> np.ndarray:
        """The coefficients, by glum."""
        mean = self.total.sum() / self.weight.sum()
        level = np.eye(1, self.design.size)[0] * np.log(mean)
        target, claims = self.total / self.weight / mean, self.part.claims_behind(self.weight, mean)
        return level + self._glum(
            self.part.family, target, claims, self.approach() - level, tolerance
        )

    def solve_negative_binomial(self, tolerance: float) -> tuple[np.ndarray, float]:
        """Coefficients and size, by maximising over each in turn. A cell's rows are identical."""
        from glum import NegativeBinomialDistribution

        claims, offset = self.total / self.rows, np.log(self.weight / self.rows)
        coefficients, size = self.approach(), np.inf
        for _ in range(_MOST_STEPS):
            mean = np.exp(self.matrix.times(coefficients) + offset)
            before, size = size, _size(claims, mean, self.rows)
            if abs(np.log(before / size)) < 1e3 * tolerance:
                break
            family = NegativeBinomialDistribution(1 / size)
            coefficients = self._glum(family, claims, self.rows, coefficients, tolerance, offset)
        return coefficients, size

    def standard_errors(
        self, coefficients: np.ndarray, dispersion: float = 1.0, size: float = np.inf
    ) -> np.ndarray:
        """From the expected information, to which a penalty adds like a prior."""
        claims = self.part.claims_behind(self.weight, np.exp(self.matrix.times(coefficients)))
        information = self.matrix.gram(claims / (1 + claims / self.rows / size))
        variance = dispersion * np.diag(np.linalg.inv(information + self.penalty))
        return np.where(self.aliased, np.nan, np.sqrt(variance))

    def _loss(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        mean = np.exp(self.matrix.times(coefficients))
        roughness = coefficients @ self.penalty @ coefficients / 2
        return float(self.part.loss(self.total, self.weight, mean).sum() + roughness), mean

    @cached_property
    def _written_out(self) -> Any:
        return self.matrix.for_glum()

    def _glum(
        self,
        family: Any,
        target: np.ndarray,
        weight: np.ndarray,
        start: np.ndarray,
        tolerance: float,
        offset: np.ndarray | None = None,
    ) -> np.ndarray:
        from glum import GeneralizedLinearRegressor

        # glum refuses a constant target, and a matrix without columns. The start fits both.
        if np.ptp(target) == 0 or self.design.size == 1:
            return start
        solver = GeneralizedLinearRegressor(
            family=family,
            link="log",
            alpha=1 / weight.sum(),
            l1_ratio=0,
            P2=self.penalty[1:, 1:].copy(),
            solver="irls-ls",
            gradient_tol=tolerance,
            # glum fails on a start for a single column.
            start_params=start.copy() if self.design.size > 2 else None,
        )
        with warnings.catch_warnings():
            # At the optimum the line search finds nothing to gain, and says so.
            warnings.filterwarnings("ignore", "Line search failed")
            solver.fit(self._written_out, target, sample_weight=weight, offset=offset)
        return np.where(self.aliased, 0.0, np.concatenate([[solver.intercept_], solver.coef_]))


def _aliased(gram: np.ndarray) -> np.ndarray:
    """The columns that earlier ones determine, by a Cholesky factorisation that skips them."""
    lower, aliased = np.zeros_like(gram), np.zeros(len(gram), bool)
    for column in range(len(gram)):
        rest = gram[column:, column] - lower[column:, :column] @ lower[column, :column]
        aliased[column] = rest[0] <= 1e-9 * gram[column, column]
        if not aliased[column]:
            lower[column:, column] = rest / np.sqrt(rest[0])
    return aliased


def _size(claims: np.ndarray, mean: np.ndarray, rows: np.ndarray) -> float:
    """The negative binomial's size by maximum likelihood, for given means."""

    def slope(log_size: float) -> float:
        size = np.exp(log_size)
        gammas = special.digamma(claims + size) - special.digamma(size)
        return float(rows @ (gammas - np.log1p(mean / size) + (mean - claims) / (size + mean)))

    low, high = np.log(1e-6), np.log(_LARGEST_SIZE)
    return _LARGEST_SIZE if slope(high) >= 0 else float(np.exp(optimize.brentq(slope, low, high)))
