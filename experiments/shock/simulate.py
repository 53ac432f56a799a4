"""Write a simulated plan's weekly claims, monthly contracts and yearly cells, with a known shock.

Usage falls in the spring of 2020, most in the capital, and then runs 10% above normal until the
middle of 2021. No real plan is behind it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from dateutil.easter import easter
from scipy.signal import lfilter

# Contracts at the start, the relativity of frequency, and the effect of the lockdown.
REGIONS = {
    "capital": (48_000, 1.2, -0.45),
    "coast": (21_000, 1.0, -0.3),
    "hills": (9_000, 0.8, -0.2),
}
# The share of contracts, claims a year without the shock, and the cost of a claim.
AGES = {"0-17": (0.25, 3.0, 60), "18-59": (0.58, 4.0, 85), "60+": (0.17, 8.0, 120)}
CATCH_UP = 0.1

random = np.random.default_rng(0)
weeks = pd.date_range("2016-01-03", "2022-12-25", freq="7D")
months = pd.period_range("2016-01", "2022-12", freq="M")
angle = 2 * np.pi * weeks.day_of_year.to_numpy() / 365.25
usual = 1 + 0.08 * np.cos(angle - 0.6) + 0.04 * np.sin(2 * angle)
for year in range(2016, 2023):
    usual[weeks == pd.Timestamp(easter(year))] *= 0.85
    usual[(weeks >= f"{year}-12-25") & (weeks - pd.Timedelta(days=6) <= f"{year}-12-25")] *= 0.7
usual /= usual.mean()

rows, contracts = [], []
for region, (size, relativity, lockdown) in REGIONS.items():
    # Membership grows faster after the shock, which must not pass for more usage.
    counts = size * np.cumprod(np.where(months < "2020-06", 1.002, 1.006))
    contracts.append(pd.DataFrame({"region": region, "month": months, "contracts": counts.round()}))
    middles = months.to_timestamp() + pd.Timedelta(days=15)
    in_force = np.interp(*((days - weeks[0]).days for days in (weeks, middles)), counts)
    phases = [weeks < "2020-03-15", weeks <= "2020-06-28", weeks <= "2021-06-27"]
    effect = np.select(phases, [0, lockdown, CATCH_UP], 0)
    noise = np.exp(lfilter([1], [1, -0.4], random.normal(0, 0.015, len(weeks))))
    for age, (share, frequency, severity) in AGES.items():
        exposure = share * in_force * 7 / 365.25
        claims = random.poisson(exposure * frequency * relativity * usual * noise * (1 + effect))
        cost = random.gamma(2 * claims, severity / 2)
        figures = {"exposure": exposure, "claims": claims, "cost": cost}
        rows.append(pd.DataFrame({"region": region, "age": age, "week": weeks, **figures}))

table, folder = pd.concat(rows), Path(__file__).parent
table.groupby(["region", "week"])["claims"].sum().to_csv(folder / "simulated_weekly_claims.csv")
pd.concat(contracts).to_csv(folder / "simulated_contracts.csv", index=False, float_format="%.0f")
priced = table.assign(year=table["week"].dt.year).query("year >= 2019")
cells = priced.groupby(["year", "region", "age"])[["exposure", "claims", "cost"]].sum()
cells.round(2).to_csv(folder / "simulated_cells.csv")
