"""A simulated health portfolio whose true frequency, severity and pure premium are known.

Each member has a lasting frailty Z, gamma with mean 1. Claims are Poisson with mean
exposure * frequency * Z, and so negative binomial over members. A claim's amount is gamma with
mean severity * Z^b / E[Z^(1 + b)]. With b below zero, frequent claimants have cheaper claims,
while the expected cost stays exactly exposure * frequency * severity.

Delays to payment and diagnoses have random streams of their own, so they change no other value.
An employer multiplies its members' frequency by a lasting effect with mean 1.
"""

import datetime
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from mlpricing.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# Share of members, and relativities of frequency and severity.
REGIONS = {
    "city": (0.40, 1.20, 1.10),
    "town": (0.30, 1.00, 1.00),
    "rural": (0.22, 0.80, 0.95),
    "remote": (0.08, 0.60, 1.30),
}
SEXES = ("F", "M")
FRAILTY_SHAPE = 0.8
FRAILTY_POWER = -0.2
AMOUNT_SHAPE = 2.0
DELAY_SHAPE = 1.5
# The chance of each lasting condition rises with frailty. A passing one tells nothing.
LASTING = {"E11.9": 0.06, "I10": 0.10, "J45.9": 0.04, "F32.1": 0.03, "N18.3": 0.01}
PASSING = ("J06.9", "M54.5", "R10.4", "S93.4", "Z00.0", "H66.9", "N39.0")

# The standard deviation of the log of an employer's effect.
EMPLOYER_SPREAD = 0.2
# Employers' sizes are even on the log scale, so most are small and most members are in large ones.
_EMPLOYER_SIZES = (5, 600)
# The premium in force is an old tariff: a line in age, blind to region and sex. Over the simulated
# members it pays for the first year's cost at a loss ratio near 85%.
_IN_FORCE_AT_BIRTH = 120.0
_IN_FORCE_A_YEAR = 5.5

_OLDEST_AT_ENTRY = 89
_SHARE_JOINING_LATE = 0.2
# Fixed, because the random streams follow the chunks.
_CHUNK_MEMBERS = 250_000
_MOST_YEARS = 30
_DAYS_A_MONTH = 365.25 / 12


@dataclass(frozen=True)
class Simulation:
    """What to simulate. `trend` is the yearly growth of severity; `shock` acts on frequency.

    `delay` is the mean number of months from care to payment.
    """

    members: int = 100_000
    years: int = 1
    first_year: int = 2020
    trend: float = 0.05
    shock: Mapping[int, float] = field(default_factory=dict)
    seed: int = 0
    delay: float = 0.0
    diagnoses: bool = False
    employers: bool = False
    in_force: bool = False

    def __post_init__(self) -> None:
        for name, value, low, high in (
            ("members", self.members, 1, 10**10),
            ("years", self.years, 1, _MOST_YEARS),
            ("first-year", self.first_year, 1900, 2060),
            ("trend", self.trend, -0.5, 1),
            ("delay", self.delay, 0, 24),
            ("seed", self.seed, 0, 2**31 - 1),
            *(("shock", effect, -0.99, 5) for effect in self.shock.values()),
        ):
            if not low <= value <= high:
                raise InputError(f"--{name} {value}: expected a number from {low} to {high}")
        for year in set(self.shock) - set(self.periods):
            raise InputError(
                f"--shock {year}: the simulated years are {self.periods[0]} to {self.periods[-1]}"
            )

    @property
    def periods(self) -> range:
        return range(self.first_year, self.first_year + self.years)

    @property
    def last_day(self) -> datetime.date:
        return datetime.date(self.periods[-1], 12, 31)

    def price_level(self, year: int) -> float:
        return (1 + self.trend) ** (year - self.first_year)


@dataclass(frozen=True)
class Chunk:
    """One year of some members, with `claims` and `cost` on their rows, and their claim lines.

    `employers` has the true effect of those members' employers, if there are any.
    """

    members: pa.Table
    claims: pa.Table
    employers: pd.DataFrame | None = None


@dataclass(frozen=True)
class SimulatedPortfolio:
    """A small portfolio in memory.

    `members` has member, year, region, age, sex, exposure, claims and cost, and the truth per
    unit of exposure: true_frequency (net of any shock), true_severity and true_premium.
    With employers it has `employer`, whose effect is in the truth.
    `claims` has claim, member, date and cost; `paid` with a delay, and `diagnosis` if asked for.
    It holds every claim, also those that are paid after the last year.
    """

    members: pd.DataFrame
    claims: pd.DataFrame


def simulate_portfolio(simulation: Simulation) -> SimulatedPortfolio:
    """The whole portfolio as DataFrames, with the truth beside each member."""
    chunks = list(simulate_chunks(simulation))
    members = pa.concat_tables(chunk.members for chunk in chunks).to_pandas()
    members = members.astype({"region": "str", "sex": "str"})
    truth = true_rates(simulation).drop(columns="shock")
    names = {"frequency": "true_frequency", "severity": "true_severity"}
    truth = truth.rename(columns={**names, "pure_premium": "true_premium"})
    claims = pa.concat_tables(chunk.claims for chunk in chunks).to_pandas(date_as_object=False)
    members = members.merge(truth, how="left")
    if simulation.employers:
        employers = true_employers(chunk.employers for chunk in chunks).set_index("employer")
        effects = members["employer"].map(employers["effect"])
        members["true_frequency"] *= effects
        members["true_premium"] *= effects
    return SimulatedPortfolio(members, claims)


def true_employers(tables: Iterable[pd.DataFrame | None]) -> pd.DataFrame:
    """List each employer once, with its `members` and its `effect` on their frequency."""
    return pd.concat(tables).drop_duplicates("employer")


def true_rates(simulation: Simulation) -> pd.DataFrame:
    """The truth for every year, region, age and sex. Frequency is net of `shock`."""
    shape = (simulation.years, len(REGIONS), _OLDEST_AT_ENTRY + simulation.years, len(SEXES))
    elapsed, region, age, sex = np.indices(shape).reshape(4, -1)
    years = elapsed + simulation.first_year
    frequency, severity = _rates(region, age, sex)
    severity = severity * np.array([simulation.price_level(year) for year in years])
    return pd.DataFrame(
        {
            "year": years,
            "region": np.array(list(REGIONS))[region],
            "age": age,
            "sex": np.array(SEXES)[sex],
            "frequency": frequency,
            "severity": severity,
            "pure_premium": frequency * severity,
            "shock": [simulation.shock.get(year, 0.0) for year in years],
        }
    )


def simulate_chunks(simulation: Simulation) -> Iterator[Chunk]:
    """The portfolio in pieces of bounded size."""
    shares = [share for share, _, _ in REGIONS.values()]
    ages = np.arange(_OLDEST_AT_ENTRY + 1)
    survival = 1 / (1 + np.exp((ages - 70) / 8))
    claims_so_far = 0
    for first in range(0, simulation.members, _CHUNK_MEMBERS):
        size = min(_CHUNK_MEMBERS, simulation.members - first)
        random = np.random.default_rng([simulation.seed, first])
        cohort = _Cohort(
            member=np.arange(first + 1, first + size + 1),
            region=random.choice(len(REGIONS), size, p=shares),
            age=random.choice(ages, size, p=survival / survival.sum()),
            sex=random.integers(len(SEXES), size=size),
            frailty=random.gamma(FRAILTY_SHAPE, 1 / FRAILTY_SHAPE, size),
            employers=_employers(simulation, first, size),
        )
        for year in simulation.periods:
            # A stream for each year, so that a shock in one leaves the others as they were.
            random = np.random.default_rng([simulation.seed, first, year])
            chunk = _simulate_year(simulation, cohort, year, claims_so_far, random)
            claims_so_far += len(chunk.claims)
            claims = _with_details(simulation, cohort, year, chunk.claims)
            yield Chunk(chunk.members, claims, cohort.employers)


@dataclass(frozen=True)
class _Cohort:
    member: Integers
    region: Integers
    age: Integers
    sex: Integers
    frailty: Floats
    # In the order of their members.
    employers: pd.DataFrame | None


def _employers(simulation: Simulation, first: int, size: int) -> pd.DataFrame | None:
    """Share `size` members among employers, each numbered as its first member is."""
    if not simulation.employers:
        return None
    random = np.random.default_rng([simulation.seed, first, 0, 4])
    low, high = np.log(_EMPLOYER_SIZES)
    sizes = np.exp(random.uniform(low, high, size)).round().astype(int)
    starts = np.cumsum(sizes) - sizes
    starts = starts[starts < size]
    effects = random.lognormal(-(EMPLOYER_SPREAD**2) / 2, EMPLOYER_SPREAD, len(starts))
    members = np.diff(starts, append=size)
    return pd.DataFrame({"employer": first + 1 + starts, "members": members, "effect": effects})


def _rates(region: Integers, age: Integers, sex: Integers) -> tuple[Floats, Floats]:
    """Frequency and severity at the first year's prices: high in infancy, old age and maternity."""
    _, by_frequency, by_severity = np.array(list(REGIONS.values())).T
    female = sex == SEXES.index("F")
    maternity = female * np.exp(-(((age - 31) / 8) ** 2))
    log_frequency = 0.9 * np.exp(-age / 4) + 0.018 * age + 0.1 * female + 0.45 * maternity
    log_severity = 0.00014 * age**2 - 0.05 * female + 0.25 * maternity
    return (
        0.3 * by_frequency[region] * np.exp(log_frequency),
        250 * by_severity[region] * np.exp(log_severity),
    )


def _with_details(simulation: Simulation, cohort: _Cohort, year: int, claims: pa.Table) -> pa.Table:
    """The claims with the days of their payment and their diagnoses, where these are asked for."""
    first, size = int(cohort.member[0]), len(claims)
    if simulation.delay:
        random = np.random.default_rng([simulation.seed, first, year, 1])
        days = random.gamma(DELAY_SHAPE, simulation.delay * _DAYS_A_MONTH / DELAY_SHAPE, size)
        paid = claims["date"].to_numpy() + np.round(days).astype("timedelta64[D]")
        claims = claims.append_column("paid", pa.array(paid))
    if simulation.diagnoses:
        lasting = np.random.default_rng([simulation.seed, first, 0, 2])
        chances = 1 - np.exp(-np.outer(cohort.frailty**2 / 2, list(LASTING.values())))
        has = lasting.random(chances.shape) < chances
        has = has[claims["member"].to_numpy() - first]
        random = np.random.default_rng([simulation.seed, first, year, 3])
        own = (has * random.random(has.shape)).argmax(axis=1)
        passing = len(LASTING) + random.integers(len(PASSING), size=size)
        codes = np.where(has.any(axis=1) & (random.random(size) < 0.6), own, passing)
        named = pa.DictionaryArray.from_arrays(codes.astype(np.int8), [*LASTING, *PASSING])
        claims = claims.append_column("diagnosis", named)
    return claims


def _simulate_year(
    simulation: Simulation,
    cohort: _Cohort,
    year: int,
    claims_so_far: int,
    random: np.random.Generator,
) -> Chunk:
    size = len(cohort.member)
    last_day = np.datetime64(f"{year}-12-31")
    length = int((last_day - np.datetime64(f"{year - 1}-12-31")).astype(int))
    late = random.random(size) < _SHARE_JOINING_LATE
    days = np.where(late, random.integers(1, length, size), length)
    exposure = np.round(days / length, 6)

    age = cohort.age + year - simulation.first_year
    frequency, severity = _rates(cohort.region, age, cohort.sex)
    if cohort.employers is not None:
        frequency = frequency * np.repeat(
            cohort.employers["effect"].to_numpy(), cohort.employers["members"]
        )
    shock = 1 + simulation.shock.get(year, 0.0)
    counts = random.poisson(exposure * frequency * shock * cohort.frailty)

    claimant = np.repeat(np.arange(size), counts)
    order = 1 + FRAILTY_POWER
    moment = math.gamma(FRAILTY_SHAPE + order) / math.gamma(FRAILTY_SHAPE) / FRAILTY_SHAPE**order
    mean = severity[claimant] * cohort.frailty[claimant] ** FRAILTY_POWER / moment
    amounts = random.gamma(AMOUNT_SHAPE, mean * simulation.price_level(year) / AMOUNT_SHAPE)
    cents = np.maximum(np.round(100 * amounts), 1)

    members = {
        "member": cohort.member,
        "year": np.full(size, year),
        "region": pa.DictionaryArray.from_arrays(cohort.region.astype(np.int8), list(REGIONS)),
        "age": age,
        "sex": pa.DictionaryArray.from_arrays(cohort.sex.astype(np.int8), list(SEXES)),
        "exposure": exposure,
        "claims": counts,
        "cost": np.bincount(claimant, cents, size) / 100,
    }
    if cohort.employers is not None:
        members["employer"] = (
            cohort.employers["employer"].to_numpy().repeat(cohort.employers["members"])
        )
    if simulation.in_force:
        members["premium_now"] = _IN_FORCE_AT_BIRTH + _IN_FORCE_A_YEAR * age
    claims = {
        "claim": np.arange(len(claimant)) + claims_so_far + 1,
        "member": cohort.member[claimant],
        "date": last_day - random.integers(days[claimant]),
        "cost": cents / 100,
    }
    return Chunk(pa.table(members), pa.table(claims))
