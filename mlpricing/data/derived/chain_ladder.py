"""What a triangle of payments will come to: the chain ladder, with Mack's (1993) errors.

A triangle has a row for each month of care and a column for each month of delay. It is square, and
holds each month's own payments: the last row is known in its first column alone.
"""

from dataclasses import dataclass

import numpy as np

# A month with a smaller share paid leans on the expected amount (Bornhuetter and Ferguson).
MATURE = 0.5
# The expected amount follows so many mature months. A trend and a season need at least these.
_MONTHS_TO_EXPECT_FROM = 24
_MONTHS_FOR_A_TREND = 8
_MONTHS_FOR_A_SEASON = 18
# Payments are by quarter if every third month holds this share of them.
_BY_QUARTER = 0.95


@dataclass(frozen=True)
class Ultimates:
    """By month of care. `covariance` is that of the errors in `ultimate`."""

    paid: np.ndarray
    share_paid: np.ndarray
    ultimate: np.ndarray
    covariance: np.ndarray
    # The months that lean on the expected amount.
    expected: np.ndarray

    @property
    def std_error(self) -> float:
        """Of the total over all months."""
        return float(np.sqrt(self.covariance.sum()))


@dataclass(frozen=True)
class Development:
    """By delay: the share paid so far, and Mack's two variances.

    `process` is that of all later payments, per unit of the ultimate amount. `estimation` is that
    of the logarithm of the factor to the next delay.
    """

    share_paid: np.ndarray
    process: np.ndarray
    estimation: np.ndarray

    @classmethod
    def of(cls, triangle: np.ndarray) -> "Development":
        """Learn it from all months. Under payments by quarter, each of its months has its own."""
        months = np.arange(len(triangle))
        paid_in = (months[:, None] + months) % 3
        by_place = np.bincount(paid_in.ravel(), np.abs(triangle).ravel())
        if len(triangle) < 6 or by_place.max() <= _BY_QUARTER * by_place.sum():
            return cls._of_like_months(triangle)
        apart = [
            cls._of_like_months(np.where((months % 3 == place)[:, None], triangle, 0))
            for place in range(3)
        ]
        # Each delay is needed only for the month that has now reached it.
        own = (months[::-1] % 3, months)
        return cls(
            np.array([each.share_paid for each in apart])[own],
            np.array([each.process for each in apart])[own],
            np.mean([each.estimation for each in apart], axis=0),
        )

    @classmethod
    def _of_like_months(cls, triangle: np.ndarray) -> "Development":
        size = len(triangle)
        cumulative = triangle.cumsum(axis=1)
        factors = np.ones(size)
        volumes = np.ones(size)
        spreads = np.zeros(size)
        for delay in range(size - 1):
            before, after = cumulative[: size - 1 - delay, delay : delay + 2].T
            if before.sum() <= 0 or after.sum() <= 0:
                factors[delay] = np.inf if after.sum() > 0 else 1.0
                continue
            factors[delay], volumes[delay] = after.sum() / before.sum(), before.sum()
            some = before > 0
            if some.sum() > 1:
                squares = (after - factors[delay] * before)[some] ** 2 / before[some]
                spreads[delay] = squares.sum() / (some.sum() - 1)
            elif delay > 1 and spreads[delay - 2] > 0:
                earlier, last = spreads[delay - 2 : delay]
                spreads[delay] = min(last**2 / earlier, earlier, last)
        share = np.cumprod(1 / factors[::-1])[::-1]
        relative = spreads / factors**2
        process = np.divide(relative, share, out=np.zeros(size), where=share > 0)
        return cls(share, np.cumsum(process[::-1])[::-1], relative / volumes)

    def spanning(self, months: int) -> "Development":
        """For `months` that go on past the triangle's last. Nothing is paid for those yet."""
        before = (months - len(self.share_paid), 0)
        return Development(*(np.pad(each, before) for each in vars(self).values()))

    def chain_ladder(self, paid: np.ndarray) -> Ultimates:
        """`paid` has each month's payments so far, oldest first."""
        share = self.share_paid[::-1]
        ultimate = np.divide(paid, share, out=paid.astype(float), where=share > 0)
        covariance = self._covariance(_slopes(ultimate), np.abs(ultimate) * self.process[::-1])
        return Ultimates(paid, share, ultimate, covariance, np.zeros(len(paid), bool))

    def complete(
        self, paid: np.ndarray, exposure: np.ndarray, elapsed: np.ndarray, first: int = 0
    ) -> Ultimates:
        """The chain ladder, but for months that are too little paid to speak for themselves.

        `elapsed` is the part of each month that has cover: below 1 where the cover stops midway.
        `first` is the first month's place in the plan's year, from 0.
        """
        ladder = self.chain_ladder(paid)
        share = np.where(elapsed < 1, np.minimum(ladder.share_paid / elapsed, 1), ladder.share_paid)
        young = (ladder.share_paid < MATURE) | (elapsed < 1)
        mature = np.flatnonzero(~young & (exposure > 0))[-_MONTHS_TO_EXPECT_FROM:]
        if not len(mature):
            return ladder
        line = _line_through(mature, exposure, first)
        rate = np.maximum(line @ ladder.ultimate[mature], 0)
        unpaid = np.where(young, (1 - share) * exposure, 0)
        ultimate = np.where(young, paid + unpaid * rate, ladder.ultimate)

        # The line rests on the mature months, so it shares both their noise and their factors.
        leaning = unpaid[:, None] * line
        slopes = _slopes(np.where(young, share * exposure * rate, ultimate))
        noise = _noise(ladder.ultimate, exposure, rate, mature)
        process = np.where(young, unpaid * noise, np.abs(ultimate) * self.process[::-1])
        covariance = self._covariance(slopes + leaning @ slopes[mature], process)
        covariance += leaning * (noise * exposure)[mature] @ leaning.T
        own = np.zeros_like(covariance)
        own[:, mature] = leaning * process[mature]
        return Ultimates(paid, share, ultimate, covariance + own + own.T, young & (unpaid > 0))

    def _covariance(self, slopes: np.ndarray, process: np.ndarray) -> np.ndarray:
        return slopes * self.estimation @ slopes.T + np.diag(process)


def _slopes(amounts: np.ndarray) -> np.ndarray:
    """How each month's estimate moves with the logarithm of each factor that it has yet to meet."""
    delays = np.arange(len(amounts))
    return amounts[:, None] * (delays >= delays[::-1, None])


def _line_through(mature: np.ndarray, exposure: np.ndarray, first: int) -> np.ndarray:
    """The matrix from the mature months' amounts to every month's rate, by trend and season.

    The season is a wave, as of winter's illnesses, and a slope within the plan's year, as of
    deductibles that are used up or prices that rise at its start.
    """
    months = np.arange(len(exposure))
    in_year = (months + first) % 12 / 12
    wave = [np.sin(2 * np.pi * in_year), np.cos(2 * np.pi * in_year)]
    columns = [np.ones(len(months)), (months - mature.mean()) / 12, in_year, *wave]
    design = np.column_stack(columns[: _terms(mature)])
    known = design[mature]
    return design @ np.linalg.pinv(known.T * exposure[mature] @ known) @ known.T


def _terms(mature: np.ndarray) -> int:
    """Count the terms of the line: a level, a trend, and three for the season."""
    if len(mature) >= _MONTHS_FOR_A_SEASON:
        return 5
    return 2 if len(mature) >= _MONTHS_FOR_A_TREND else 1


def _noise(
    ultimate: np.ndarray, exposure: np.ndarray, rate: np.ndarray, mature: np.ndarray
) -> np.ndarray:
    """Each month's variance about the line, per unit of exposure. It grows with the rate."""
    squares = ((ultimate - exposure * rate)[mature] ** 2 / exposure[mature]).sum()
    freedom = max(len(mature) - _terms(mature), 1)
    return squares / freedom * rate**2 / (np.mean(rate[mature] ** 2) or 1.0)
