"""Write simulated_enrolment.csv: monthly members by region and age. No real plan is behind it."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

REGIONS = {"coast": 21_000, "capital": 48_000, "highlands": 9_000, "plains": 3_500}
# Each age band's share of the members, and its growth in a month.
AGES = {"0-17": (0.25, -0.001), "18-59": (0.58, 0.003), "60+": (0.17, 0.005)}

random = np.random.default_rng(0)
months = pd.period_range("2018-01", "2025-12", freq="M")
# Members join at the January renewal, and lapse through the year.
renewal = 0.03 * (1 - (months.month.to_numpy() - 1) / 11)
tables = []
for (region, size), (age, (share, growth)) in itertools.product(REGIONS.items(), AGES.items()):
    wander = random.normal(0, 0.0002, len(months)).cumsum()
    logs = (growth + wander + random.normal(0, 0.002, len(months))).cumsum() + renewal
    members = np.round(size * share * np.exp(logs)).astype(int)
    tables.append(pd.DataFrame({"region": region, "age": age, "month": months, "members": members}))
pd.concat(tables).to_csv(Path(__file__).with_name("simulated_enrolment.csv"), index=False)
