"""Write the simulated population of experiments/capitation.yaml, beside this file.

Only published_premiums.csv is real: the 2021 pure premiums, in pesos, of Espinosa, Bejarano, Ramos
and Martínez (2023), tables A4 to A7, CC BY 4.0. The true premiums here are the study's, taken back
to 2019 with its factors. The tariff is the regulator's pure premium over 0.9.
"""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
MEMBERS = {"normal": 5.0e6, "cities": 15.0e6, "special": 0.7e6, "remote": 0.05e6}
# For each age and sex group: its share of members, and its users for each year of exposure.
GROUPS = {
    "0": (0.011, 0.90),
    "1-4": (0.048, 0.86),
    "5-14": (0.132, 0.72),
    "15-18 men": (0.028, 0.64),
    "15-18 women": (0.028, 0.76),
    "19-44 men": (0.214, 0.63),
    "19-44 women": (0.222, 0.82),
    "45-49": (0.064, 0.78),
    "50-54": (0.062, 0.82),
    "55-59": (0.055, 0.85),
    "60-64": (0.044, 0.88),
    "65-69": (0.033, 0.90),
    "70-74": (0.024, 0.92),
    "75+": (0.035, 0.94),
}
# An invented strike, which cuts usage by this much while it lasts.
STRIKE = ("2019-03-03", "2019-06-30")
CUT = {"normal": 0.25, "cities": 0.35, "special": 0.20, "remote": 0.10}
INDEX = {2015: 78.0, 2016: 85.0, 2017: 90.5, 2018: 95.5, 2019: 100.0}
PROJECTION = np.prod(1 + np.array([1.27, 5.31, 3.74, 0.65, 0.01, 6.76, 4.99]) / 100)


def main() -> None:
    random = np.random.default_rng(0)
    published = pd.read_csv(HERE / "published_premiums.csv", dtype={"age_sex": str})
    months = pd.period_range("2013-01", "2019-12", freq="M")
    weeks = pd.date_range("2016-01-03", "2019-12-29", freq="7D")
    striking = (weeks >= STRIKE[0]) & (weeks <= STRIKE[1])
    season = 1 + 0.06 * np.cos(2 * np.pi * (weeks.day_of_year.to_numpy() - 130) / 365.25)
    struck = (season * striking).sum() / season[weeks.year == 2019].sum()

    enrolment, cells = [], []
    for region, group, premium in published[["region", "age_sex", "study_premium"]].to_numpy():
        share, frequency = GROUPS[group]
        growth = (0.01 + 0.03 * list(GROUPS).index(group) / len(GROUPS)) / 12
        path = np.cumsum(growth + random.normal(0, 0.002, len(months)))
        members = np.round(MEMBERS[region] * share * np.exp(path - path[-1])).astype(int)
        cell = {"region": region, "age_sex": group}
        enrolment.append(pd.DataFrame(cell | {"month": months, "members": members}))
        for year, index in INDEX.items():
            exposure = members[months.year == year].mean()
            usage = 1 - CUT[region] * struck * (year == 2019)
            # Where more members use care, the further ones are cheap.
            more, dearer = random.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]])
            users = random.poisson(exposure * frequency * usage * np.exp(0.015 * more))
            severity = premium / PROJECTION / frequency * index / 100 * np.exp(0.03 * dearer)
            outcome = {"users": users, "cost": round(random.gamma(0.2 * users, severity / 0.2))}
            cells.append(cell | {"year": year, "exposure": round(exposure, 1)} | outcome)
    enrolled = pd.concat(enrolment)

    visits = []
    for region, own in enrolled.groupby("region"):
        by_month = own.groupby("month")["members"].sum()
        middles = (months.to_timestamp() + pd.Timedelta(days=14)).to_julian_date()
        members = np.interp(weeks.to_julian_date(), middles, by_month).round().astype(int)
        usual = 0.09 * members * season * np.exp(random.normal(0, 0.02, len(weeks)))
        counts = random.poisson(usual * (1 - CUT[region] * striking))
        table = {"region": region, "week": weeks.date, "visits": counts, "members": members}
        visits.append(pd.DataFrame(table))

    steps = np.arange(len(months))
    burden = 0.026 * steps / 12 + 0.04 * np.sin(steps * np.pi / 6)
    diagnoses = 0.31 * np.exp(burden + random.normal(0, 0.008, len(months)))
    tariff = published[["region", "age_sex"]].assign(
        premium=(published["regulator_premium"] / 0.9).round().astype(int)
    )
    for name, table in {
        "simulated_cells": pd.DataFrame(cells),
        "simulated_enrolment": enrolled,
        "simulated_visits": pd.concat(visits),
        "simulated_diagnoses": pd.DataFrame({"month": months, "per_member": diagnoses.round(5)}),
        "tariff": tariff,
    }.items():
        table.to_csv(HERE / f"{name}.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
