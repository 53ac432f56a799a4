"""Simulated data with known truth, drawn without any of the package's own formulas."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mlpricing.models.copula.fitting import TrainingRows

ARCHIMEDEAN = {
    "clayton": lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    "gumbel": lambda u, v, t: np.exp(-(((-np.log(u)) ** t + (-np.log(v)) ** t) ** (1 / t))),
    "frank": lambda u, v, t: (
        -np.log(1 + (np.exp(-t * u) - 1) * (np.exp(-t * v) - 1) / (np.exp(-t) - 1)) / t
    ),
    "joe": lambda u, v, t: 1 - ((1 - u) ** t + (1 - v) ** t - ((1 - u) * (1 - v)) ** t) ** (1 / t),
}
TRUTH = {"severity": [5.0, 0.3, -0.2], "frequency": [0.8, -0.3, 0.4], "any_claim": [-0.5, 0.2, 0.5]}
FREEDOM, SIZE, DISPERSION = 4.0, 1.5, 0.3


def draw_pairs(family, theta, rotation, size, random):
    if family in ARCHIMEDEAN:
        u, target = random.random((2, size))
        v, step = np.full(size, 0.5), 0.25
        while step > 1e-8:
            # A complex step gives ∂C/∂u from the textbook C alone.
            conditional = ARCHIMEDEAN[family](u + 1e-20j, v, theta).imag / 1e-20
            v, step = v + np.where(conditional < target, step, -step), step / 2
    else:
        z = random.multivariate_normal([0, 0], [[1, theta], [theta, 1]], size).T
        scale = np.sqrt(random.chisquare(FREEDOM, size) / FREEDOM)
        u, v = stats.t.cdf(z / scale, FREEDOM) if family == "t" else stats.norm.cdf(z)
    return 1 - u if rotation == 90 else u, 1 - v if rotation == 270 else v


def severity_law(name, dispersion):
    width = np.sqrt(dispersion)
    return {
        "normal": stats.norm(1, width),
        "weibull": stats.weibull_min(1 / width, scale=1 / special.gamma(1 + width)),
        "lognormal": stats.lognorm(width, scale=np.exp(-dispersion / 2)),
        "gamma": stats.gamma(1 / dispersion, scale=dispersion),
        "inverse_gamma": stats.invgamma(1 + 1 / dispersion, scale=1 / dispersion),
        "inverse_gaussian": stats.invgauss(dispersion, scale=1 / dispersion),
    }[name]


def count_law(name, mean, size=SIZE):
    return stats.poisson(mean) if name == "poisson" else stats.nbinom(size, size / (size + mean))


def draw_members(severity, count, family, theta, rotation=0, size=3000, seed=0):
    random = np.random.default_rng(seed)
    region = random.integers(3, size=size)
    design = np.column_stack([np.ones(size), region == 1, region == 2])
    exposure = random.choice([0.5, 0.75, 1.0], size)
    u, v = draw_pairs(family, theta, rotation, size, random)
    law = count_law(count, exposure * np.exp(design @ TRUTH["frequency"]))
    claims = law.ppf(law.cdf(0) + v * law.sf(0))
    claims *= random.exponential(size=size) < exposure * np.exp(design @ TRUTH["any_claim"])
    # A normal cost needs a small spread to stay positive.
    ratio = severity_law(severity, 0.04 if severity == "normal" else DISPERSION).ppf(u)
    cost = claims * ratio * np.exp(design @ TRUTH["severity"])
    columns = {"exposure": exposure, "claims": claims, "cost": cost}
    return pd.DataFrame({"region": np.array(["a", "b", "c"])[region], **columns})


def draw_cells(seed=0, years=1):
    """4 regions × 14 ages, with up to five million users a cell, and a Frank θ of 4."""
    random = np.random.default_rng(seed)
    region, age = np.divmod(np.arange(56 * years) % 56, 14)
    exposure = np.round(np.geomspace(3e3, 3e6, 4)[region] * random.uniform(0.3, 2, len(age)))
    u, v = draw_pairs("frank", 4.0, 0, len(age), random)
    claims = count_law("negative_binomial", exposure * (0.7 + 0.01 * age), 900.0).ppf(v)
    cost = (
        claims * 4e5 * np.exp(0.15 * age + 0.1 * region) * severity_law("lognormal", 0.005).ppf(u)
    )
    factors = {"region": [f"r{each}" for each in region], "age": [f"a{each:02}" for each in age]}
    return pd.DataFrame({**factors, "exposure": exposure, "claims": claims, "cost": cost})


def experience(rows, cell_rows=False):
    factors = rows.drop(columns=["exposure", "claims", "cost", "rows"], errors="ignore")
    design = pd.get_dummies(factors, drop_first=True).to_numpy(float)
    design, cell = np.unique(np.insert(design, 0, 1, axis=1), axis=0, return_inverse=True)
    weight = rows["rows"].to_numpy(float) if "rows" in rows else np.ones(len(rows))
    outcomes = (rows[name].to_numpy(float) for name in ("exposure", "claims", "cost"))
    return TrainingRows(
        design, np.zeros((design.shape[1],) * 2), cell, *outcomes, weight, cell_rows
    )


@pytest.fixture(scope="session")
def known():
    return SimpleNamespace(
        pairs=draw_pairs,
        members=draw_members,
        cells=draw_cells,
        severity=severity_law,
        count=count_law,
        experience=experience,
        archimedean=ARCHIMEDEAN,
        coefficients=TRUTH,
        size=SIZE,
        dispersion=DISPERSION,
    )
