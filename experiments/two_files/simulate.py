"""Write this folder's simulated members and claims, with the faults of real files put in."""

from pathlib import Path

import numpy as np
import pandas as pd

MEMBERS = 1200
FIRST, LAST = pd.Timestamp("2021-01-01"), pd.Timestamp("2023-12-31")
SERVICES = {
    "visit": (1.1, 60.0),
    "dental": (0.4, 140.0),
}  # claims a year at 40, and their mean cost


def simulate(random: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    def days(low: int, high: int) -> pd.TimedeltaIndex:
        return pd.to_timedelta(random.integers(low, high, MEMBERS), "D")

    joined = FIRST + days(-900, 900)
    left = joined + days(400, 2500)
    members = pd.DataFrame(
        {
            "card": [f"C{number:04}" for number in range(MEMBERS)],
            "birth_date": joined - days(0, 75 * 365),
            "sex": random.choice(["F", "M"], MEMBERS),
            "region": random.choice(["North", "South", "Coast"], MEMBERS, p=[0.5, 0.3, 0.2]),
            "joined": joined,
            "left": left.where(left <= LAST),
        }
    )
    lines = []
    for member in members.to_dict("records"):
        start = max(member["joined"], FIRST)
        covered = ((LAST if pd.isna(member["left"]) else member["left"]) - start).days
        age = (start - member["birth_date"]).days / 365.25
        risk = random.gamma(2, 0.5) * np.exp(0.015 * (age - 40) + 0.2 * (member["sex"] == "F"))
        for service, (frequency, severity) in SERVICES.items():
            for _ in range(random.poisson(frequency * risk * max(covered, 0) / 365.25)):
                day = start + pd.Timedelta(days=int(random.integers(covered)))
                mean = (
                    severity
                    * 1.05 ** (day.year - 2021)
                    * (1.2 if member["region"] == "Coast" else 1)
                )
                lines.append((member["card"], day, service, round(random.gamma(3, mean / 3), 2)))
    claims = pd.DataFrame(lines, columns=["card", "served_on", "service", "amount"])
    claims.insert(1, "authorisation", [f"A{number:05}" for number in range(len(claims))])

    refunds = claims.sample(25, random_state=random)
    strangers = claims.sample(8, random_state=random).assign(card="C9999")
    duplicates = claims.sample(12, random_state=random)
    claims = pd.concat([claims, refunds.assign(amount=-refunds["amount"]), strangers, duplicates])
    members.loc[members.index[members["sex"] == "M"][:3], "sex"] = "m"
    return members, claims.sort_values("served_on", kind="stable")


if __name__ == "__main__":
    for name, table in zip(("members", "claims"), simulate(np.random.default_rng(0)), strict=True):
        table.to_csv(Path(__file__).with_name(f"simulated_{name}.csv"), index=False)
