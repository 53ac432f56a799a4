"""The scale on which a series is modelled, and the way back from it."""

from dataclasses import dataclass

import numpy as np

from mlpricing.models.forecasters.bsts.filtering import Floats

# A path of a very short series can stray without bound; this keeps its exponential finite.
_LARGEST_LOG = 30.0
# Beyond this share, a 95% interval must reach zero, and one from squares never does.
_COMMON_ZEROS = 0.025


@dataclass(frozen=True)
class Scale:
    """`kind` is log, root or none. Values are divided by `unit`, so their size does not matter."""

    kind: str
    unit: float

    @classmethod
    def suiting(cls, values: Floats, transform: bool = True) -> "Scale":
        """Logs, so that seasons multiply; but square roots where there are a few zeros.

        A log would need an arbitrary constant for the zeros, and bias the sums. The mean of a
        square is exact from the mean and variance of the root, whatever its distribution.
        Where zeros are common, roots understate the variance of a sum, so the values stay as given.
        """
        known = values[~np.isnan(values)]
        # A series of zeros then stays at zero, whatever its paths do.
        unit = float(np.abs(known).mean())
        if not transform or known.min() < 0 or (known == 0).mean() > _COMMON_ZEROS:
            return cls("none", unit)
        return cls("log" if known.min() > 0 else "root", unit)

    def forward(self, values: Floats) -> Floats:
        relative = values / (self.unit or 1.0)
        if self.kind == "none":
            return relative - 1
        return np.log(relative) if self.kind == "log" else np.sqrt(relative) - 1

    def back(self, scaled: Floats, variance: Floats | float = 0.0) -> Floats:
        """The mean value, where the scaled one has this mean and variance."""
        if self.kind == "none":
            return self.unit * (scaled + 1)
        if self.kind == "log":
            return self.unit * np.exp((scaled + variance / 2).clip(-_LARGEST_LOG, _LARGEST_LOG))
        return self.unit * ((scaled + 1) ** 2 + variance)

    def widened(self, paths: Floats, factors: Floats, noise_variance: float) -> Floats:
        """Values whose scaled paths lie `factors` times as far from their centre."""
        centre = paths.mean(axis=0)
        values = self.back(centre + factors * (paths - centre))
        if self.kind == "none":
            return values
        # Wider noise would raise the mean on the way back, and with it every counterfactual sum.
        raised = self.back(centre, factors**2 * noise_variance)
        return np.asarray(values * self.back(centre, noise_variance) / raised)
