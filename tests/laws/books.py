"""Small simulated books of members and claim lines. They share no code with the product."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

YEARS = (2021, 2022, 2023)
LAST_YEAR = YEARS[-1]
LAST_DAY = pd.Timestamp(LAST_YEAR, 12, 31)
# For each region: its share of members, its level of usage, and its mean days to payment.
REGIONS = {"north": (0.4, 1.0, 12), "south": (0.35, 1.3, 12), "east": (0.25, 0.8, 70)}
# For each benefit: claims a year at the age of 50, and the mean claim.
BENEFITS = {"visits": (3.5, 60.0), "hospital": (0.6, 400.0)}
LASTING_CODES = ("E11.9", "I10")
PASSING_CODES = ("J06.9", "M54.5", "Z00.0")
SHARE_LEAVING = 0.1


@dataclass(frozen=True)
class Book:
    """`members` has a row for each member and year. `lines` has every claim, paid or not."""

    members: pd.DataFrame
    lines: pd.DataFrame

    def with_members(self, members):
        return dataclasses.replace(self, members=members)

    def with_lines(self, lines):
        return dataclasses.replace(self, lines=lines)


def simulate(count, random):
    """Simulate a book of `count` members a year, with no trend and no shock."""
    people = _people(np.arange(count), random)
    years = []
    for year in YEARS:
        years.append(_cover(people, year, random))
        staying = people[random.random(count) >= SHARE_LEAVING]
        new_ids = people["id"].max() + 1 + np.arange(count - len(staying))
        people = pd.concat([staying, _people(new_ids, random)], ignore_index=True)
    members = pd.concat(years, ignore_index=True)
    lines = pd.concat([_lines(members, name, random) for name in BENEFITS], ignore_index=True)
    lines["claim"] = np.arange(len(lines))
    lines["luck"] = random.random(len(lines))
    return Book(members.drop(columns=["need", "onset"]), lines)


def _people(ids, random):
    count = len(ids)
    shares = [share for share, _, _ in REGIONS.values()]
    people = pd.DataFrame({"id": ids})
    people["born"] = pd.to_datetime(
        [f"{year}-01-01" for year in random.integers(1945, 2002, count)]
    )
    people["region"] = random.choice(list(REGIONS), count, p=shares)
    people["channel"] = random.choice(["direct", "broker"], count, p=[0.6, 0.4])
    people["employer"] = [f"firm {number}" for number in random.integers(30, size=count)]
    people["score"] = random.gamma(4, 250, count).round(3)
    people["weight"] = random.integers(1, 4, count).astype(float)
    people["value"] = random.choice([1.0, 2.0], count)
    people["set"] = np.where(random.random(count) < 0.2, "test", "train")
    people["fold"] = random.integers(2, size=count)
    people["need"] = random.gamma(2, 0.5, count)
    people["onset"] = random.choice([*YEARS, 9999], count, p=[0.1, 0.05, 0.05, 0.8])
    people["joins_late"] = random.random(count) < 0.2
    return people.assign(is_new=True)


def _cover(people, year, random):
    """Give each member a row of `year`. Some of the new ones join during it."""
    rows = people.drop(columns=["is_new", "joins_late"]).assign(year=year)
    is_late = people["is_new"] & people["joins_late"]
    people["is_new"] = False
    rows["months"] = np.where(is_late, random.integers(3, 12, len(rows)), 12)
    rows["years"] = rows["months"] / 12
    rows["start"] = pd.to_datetime({"year": rows["year"], "month": 13 - rows["months"], "day": 1})
    rows["end"] = pd.Timestamp(year, 12, 31)
    rows["age"] = year - rows["born"].dt.year
    rows["ill"] = np.where(rows["onset"] <= year, "yes", "no")
    rows["premium_now"] = 350.0 + 5 * rows["age"]
    return rows


def _lines(members, benefit, random):
    usage, mean = BENEFITS[benefit]
    traits = pd.DataFrame(REGIONS, index=["share", "level", "wait"]).T
    rate = usage * members["need"] * members["region"].map(traits["level"])
    rate *= np.exp(0.012 * (members["age"] - 50))
    rate *= (members["score"] / 1000) ** 0.3
    rate *= np.where(members["ill"] == "yes", 1.3, 1.0)
    rate *= np.where(members["channel"] == "broker", 1.2, 1.0)
    rows = members.loc[members.index.repeat(random.poisson(rate * members["years"]))]
    rows = rows.reset_index(drop=True)
    count = len(rows)
    days_covered = (rows["end"] - rows["start"]).dt.days + 1
    amounts = random.gamma(2, mean / 2, count).round(2) + 1
    # Large claims are paid more slowly.
    wait = random.exponential(rows["region"].map(traits["wait"]) * (amounts / 100) ** 0.6)
    lines = rows[["id", "year"]].assign(kind=benefit, status="Paid")
    lines["day"] = rows["start"] + pd.to_timedelta(random.integers(days_covered), "D")
    lines["paid"] = lines["day"] + pd.to_timedelta(wait.astype(int), "D")
    lines["amount"] = amounts
    is_lasting = (rows["ill"] == "yes") & (random.random(count) < 0.5)
    lasting = random.choice(LASTING_CODES, count)
    lines["code"] = np.where(is_lasting, lasting, random.choice(PASSING_CODES, count))
    return lines


def under_trend(book, levels):
    """Multiply each year's amounts by its level."""
    lines = book.lines
    return book.with_lines(lines.assign(amount=lines["amount"] * lines["year"].map(levels)))


def under_shock(book, year, effect):
    """Take out the share -`effect` of that year's claims."""
    lines = book.lines
    is_lost = lines["luck"] < -effect
    return book.with_lines(lines[~(is_lost & (lines["year"] == year))])


def renewals(book, year=LAST_YEAR):
    """The members of `year` as they ask for the next year's price."""
    rows = book.members[book.members["year"] == year].reset_index(drop=True)
    return rows.assign(year=year + 1, age=rows["age"] + 1)
