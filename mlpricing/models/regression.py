"""One log-linear regression on a design, solved by glum, with its standard errors."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from mlpricing.models.design import Design
from mlpricing.models.parts import Part
from mlpricing.models.sample import Sample

# Beyond this size the negative binomial is a Poisson for every purpose.
_LARGEST_SIZE = 1e7


@dataclass(frozen=True)
class Regression:
    """A part's cells, as glum takes them. `alpha` is the penalty against the log-likelihood."""

    part: Part
    design: Design
    codes: np.ndarray
    matrix: Any
    total: np.ndarray
    weight: np.ndarray
    rows: np.ndarray
    penalty: np.ndarray
    # Columns that the others determine, as when two factors are collinear. They are held at 0.
    aliased: np.ndarray

    @classmethod
    def of(cls, sample: Sample, part: Part, design: Design, alpha: float) -> "Regression":
        used = sample[part.weight] > 0
        codes, total, weight = (
            sample.codes[used],
            sample[part.total][used],
            sample[part.weight][used],
        )
        matrix = _matrix(design, codes)
        penalty, aliased = alpha * design.penalty(), np.zeros(design.size, bool)
        if alpha < 1:
            penalty += design.weak_prior(codes, total)
        if alpha == 0:
            claims = part.claims_behind(weight, part.mean(sample))
            aliased = _aliased(_gram(matrix, claims) + penalty)
            penalty += np.diag(aliased * claims.sum())
        return cls(
            part, design, codes, matrix, total, weight, sample["rows"][used], penalty, aliased
        )

    def solve(self, tolerance: float) -> np.ndarray:
        mean = self.total.sum() / self.weight.sum()
        claims = self.part.claims_behind(self.weight, mean)
        coefficients = self._glum(
            self.part.family, self.total / self.weight / mean, claims, tolerance
        )
        coefficients[0] += np.log(mean)
        return coefficients

    def solve_negative_binomial(self, tolerance: float) -> tuple[np.ndarray, float]:
        """Coefficients and size, by maximising over each in turn. The cells' rows are identical."""
        from glum import NegativeBinomialDistribution

        claims, offset = self.total / self.rows, np.log(self.weight / self.rows)
        coefficients, size = self.solve(tolerance), np.inf
        for _ in range(50):
            mean = np.exp(self.design.linear(self.codes, coefficients) + offset)
            before, size = size, _size(claims, mean, self.rows)
            if abs(np.log(size / before)) < max(100 * tolerance, 1e-6):
                break
            family = NegativeBinomialDistribution(1 / size)
            coefficients = self._glum(family, claims, self.rows, tolerance, offset, coefficients)
        return coefficients, size

    def standard_errors(
        self, coefficients: np.ndarray, dispersion: float = 1.0, size: float = np.inf
    ) -> np.ndarray:
        """From the expected information, to which a penalty adds like a prior."""
        mean = np.exp(self.design.linear(self.codes, coefficients))
        claims = self.part.claims_behind(self.weight, mean)
        information = _gram(self.matrix, claims / (1 + claims / self.rows / size))
        variance = dispersion * np.diag(np.linalg.inv(information + self.penalty))
        return np.where(self.aliased, np.nan, np.sqrt(variance))

    def _glum(
        self,
        family: Any,
        target: np.ndarray,
        weight: np.ndarray,
        tolerance: float,
        offset: np.ndarray | None = None,
        start: np.ndarray | None = None,
    ) -> np.ndarray:
        from glum import GeneralizedLinearRegressor

        if np.ptp(target) == 0 and offset is None:
            return np.zeros(self.design.size)
        if self.matrix is None:
            return np.zeros(1) if start is None else start
        solver = GeneralizedLinearRegressor(
            family=family,
            link="log",
            alpha=1 / weight.sum(),
            l1_ratio=0,
            P2=self.penalty[1:, 1:].copy(),
            solver="irls-ls",
            gradient_tol=tolerance,
            start_params=np.zeros(self.design.size) if start is None else start.copy(),
        )
        with warnings.catch_warnings():
            # At the optimum the line search finds nothing to gain, and says so.
            warnings.filterwarnings("ignore", "Line search failed")
            solver.fit(self.matrix, target, sample_weight=weight, offset=offset)
        coefficients = np.concatenate([[solver.intercept_], solver.coef_])
        return np.where(self.aliased, 0.0, coefficients)


def _matrix(design: Design, codes: np.ndarray) -> Any:
    """The design without its intercept. Levels stay codes, which is far smaller than indicators."""
    import tabmat

    blocks: list[Any] = []
    for term, column in zip(design.terms, codes.T, strict=True):
        size = len(term.labels)
        if size > 1 and term.knots:
            blocks.append(tabmat.DenseMatrix(np.delete(term.basis(column), term.base, axis=1)))
        elif size > 1:
            base_first = np.where(column == term.base, 0, column + (column < term.base))
            blocks.append(
                tabmat.CategoricalMatrix(
                    base_first.astype(np.int32), categories=np.arange(size), drop_first=True
                )
            )
    return tabmat.SplitMatrix(blocks) if blocks else None


def _gram(matrix: Any, weight: np.ndarray) -> np.ndarray:
    """X'WX, with the intercept."""
    if matrix is None:
        return np.array([[weight.sum()]])
    sums = matrix.transpose_matvec(weight)
    return np.block([[weight.sum(), sums], [sums[:, None], np.asarray(matrix.sandwich(weight))]])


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
