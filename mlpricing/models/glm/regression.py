"""One penalised regression on a design, for each link, solved by Newton's method."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, optimize, special

from mlpricing.models.design import penalty, weak_prior
from mlpricing.models.glm.binned import BinnedMatrix
from mlpricing.models.parts import Part
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.design import Design

# Beyond this size the negative binomial is a Poisson for every purpose.
_LARGEST_SIZE = 1e7
_MOST_STEPS = 100


@dataclass(frozen=True)
class Regression:
    """The cells that inform a part. `penalty` is a prior's precision, beside the log-likelihood."""

    part: Part
    matrix: BinnedMatrix
    total: np.ndarray
    weight: np.ndarray
    rows: np.ndarray
    penalty: np.ndarray
    # Columns that the others determine, as when two factors are collinear. They are held at 0.
    aliased: np.ndarray
    # Convergence is quadratic, so the error after a step this small is about its square.
    last_step: float
    # Of a negative binomial count, for which a cell's rows must be identical.
    size: float
    # The mean at a linear predictor of 0 under the identity link, and its limit under the logit.
    unit: float = 1.0

    @classmethod
    def of(
        cls, sample: Sample, part: Part, design: Design, alpha: float, on_pairs: float, size: float
    ) -> Self:
        used = sample[part.weight] > 0
        total, weight = part.totals(sample)[used], part.weights(sample)[used]
        matrix = BinnedMatrix.of(design, sample, used)
        prior, aliased = alpha * penalty(design, on_pairs), np.zeros(design.size, bool)
        if alpha < 1 and cls is not AdditiveRegression:
            prior += weak_prior(design, sample.codes[used], total)
        if alpha == 0:
            claims = part.claims_behind(weight, part.mean(sample))
            aliased = _aliased(matrix.gram(claims) + prior)
            prior += np.diag(aliased * claims.sum())
        rows, last_step = sample["rows"][used], 1e-3 if alpha else 1e-5
        return cls(
            part=part,
            matrix=matrix,
            total=total,
            weight=weight,
            rows=rows,
            penalty=prior,
            aliased=aliased,
            last_step=last_step,
            size=size,
            unit=cls._unit(sample, part),
        )

    @staticmethod
    def _unit(sample: Sample, part: Part) -> float:
        return 1.0

    def mean(self, linear: np.ndarray) -> np.ndarray:
        """Undo the link."""
        return np.exp(linear)

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        """Give the slope of the log mean in the linear predictor."""
        return np.ones(len(mean))

    def scores(self, sample: Sample, mean: np.ndarray) -> np.ndarray:
        """Give the slope of the loss of each of some other cells."""
        total = self.part.totals(sample)
        other = dataclasses.replace(
            self, total=total, weight=self.part.weights(sample), rows=sample["rows"]
        )
        return other._derivatives(mean)[0]

    def pearson(self, squares: np.ndarray, mean: np.ndarray) -> float:
        """Sum the rows' squared Pearson residuals."""
        gaps = squares / mean - 2 * self.total + self.weight * mean
        return float(self.part.claims_seen(gaps, mean).sum())

    def _linear(self, mean: float) -> float:
        return np.log(mean)

    def _information(self, mean: np.ndarray) -> np.ndarray:
        claims = self.part.claims_behind(self.weight, mean)
        return claims / (1 + claims / self.rows / self.size)

    def solve(self, start: np.ndarray | None = None) -> np.ndarray:
        """The coefficients with the least penalised loss, by damped steps from the flat mean."""
        flat = np.eye(1, len(self.penalty))[0] * self._linear(self.total.sum() / self.weight.sum())
        coefficients = flat if start is None else start
        loss, mean = self._loss(coefficients)
        for _ in range(_MOST_STEPS):
            slope, curvature = self._derivatives(mean)
            gradient = self.matrix.sums(slope) + self.penalty @ coefficients
            hessian = self.matrix.gram(curvature) + self.penalty
            hessian += np.diag(1e-12 * np.diag(hessian))
            step = linalg.cho_solve(linalg.cho_factor(hessian), gradient)
            if np.abs(step).max() < self.last_step:
                return np.where(self.aliased, 0.0, coefficients - step)
            step *= min(1, 3 / np.abs(step).max())
            # So close to the optimum, a gain is smaller than the rounding of the loss.
            while (tried := self._loss(coefficients - step))[0] > loss and max(abs(step)) > 1e-3:
                step /= 2
            coefficients, (loss, mean) = coefficients - step, tried
        raise ArithmeticError(f"the {self.part.name} GLM did not converge. Raise params.alpha.")

    def solve_negative_binomial(self) -> tuple[np.ndarray, float]:
        """Coefficients and size, by maximising over each in turn."""
        coefficients, size = self.solve(), np.inf
        for _ in range(_MOST_STEPS):
            expected = self.weight * np.exp(self.matrix.times(coefficients))
            before, size = size, _size(self.total / self.rows, expected / self.rows, self.rows)
            coefficients = dataclasses.replace(self, size=size).solve(coefficients)
            if abs(np.log(before / size)) < self.last_step:
                break
        return coefficients, size

    def covariance(self, coefficients: np.ndarray) -> np.ndarray:
        """At a dispersion of 1, from the expected information and the penalty."""
        mean = self.mean(self.matrix.times(coefficients))
        information = self.matrix.gram(self._information(mean))
        return np.linalg.inv(information + self.penalty) * np.outer(~self.aliased, ~self.aliased)

    def _loss(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        linear = self.matrix.times(coefficients)
        mean = np.exp(linear)
        if self.size == np.inf:
            losses = self.part.loss(self.total, self.weight, mean)
        else:
            spread = self.rows * self.size
            losses = (self.total + spread) * np.log1p(self.weight * mean / spread)
            losses -= self.total * linear
        return float(losses.sum() + coefficients @ self.penalty @ coefficients / 2), mean

    def _derivatives(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two of each cell's loss, in the log of its mean."""
        expected = self.part.claims_behind(self.weight, mean)
        seen, power = self.part.claims_seen(self.total, mean), self.part.power
        if self.size == np.inf:
            return expected - seen, (2 - power) * expected + (power - 1) * seen
        spread = self.rows * self.size
        damping = spread / (spread + expected)
        return (expected - seen) * damping, expected * (1 + seen / spread) * damping**2


class LogitRegression(Regression):
    """A frequency that counts users, as a binomial share of its limit."""

    @staticmethod
    def _unit(sample: Sample, part: Part) -> float:
        assert sample.most_frequency is not None
        return sample.most_frequency

    def mean(self, linear: np.ndarray) -> np.ndarray:
        return self.unit * special.expit(linear)

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        return 1 - mean / self.unit

    def _linear(self, mean: float) -> float:
        return special.logit(min(mean / self.unit, 0.999))

    def _information(self, mean: np.ndarray) -> np.ndarray:
        return self.weight * mean * self.log_slope(mean)

    def _loss(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        linear = self.matrix.times(coefficients)
        losses = self.unit * self.weight * np.logaddexp(0, linear) - self.total * linear
        loss = losses.sum() + coefficients @ self.penalty @ coefficients / 2
        return float(loss), self.mean(linear)

    def _derivatives(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.weight * mean - self.total, self._information(mean)


class AdditiveRegression(Regression):
    """Weighted least squares of the premium, in units of its mean so that no currency matters."""

    @staticmethod
    def _unit(sample: Sample, part: Part) -> float:
        return part.mean(sample)

    def mean(self, linear: np.ndarray) -> np.ndarray:
        return self.unit * linear

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        return self.unit / mean

    def solve(self, start: np.ndarray | None = None) -> np.ndarray:
        slope, curvature = self._derivatives(np.zeros(len(self.total)))
        hessian = self.matrix.gram(curvature) + self.penalty
        hessian += np.diag(1e-12 * np.diag(hessian))
        found = linalg.cho_solve(linalg.cho_factor(hessian), -self.matrix.sums(slope))
        return np.where(self.aliased, 0.0, found)

    def pearson(self, squares: np.ndarray, mean: np.ndarray) -> float:
        gaps = squares - 2 * self.total * mean + self.weight * mean**2
        return float(gaps.sum() / self.unit**1.5)

    def _information(self, mean: np.ndarray) -> np.ndarray:
        return self.part.claims_behind(self.weight, self.unit)

    def _derivatives(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = self.part.claims_seen(self.weight * mean - self.total, self.unit)
        return slope, self._information(mean)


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
