"""Write two tables from the copy of the RAND Health Insurance Experiment in statsmodels.

The data is in the public domain. Each row is one year of one member. data/randhie.csv has the
study's own column names, and data/rand.csv readable ones.
"""

import importlib.util
from pathlib import Path

import pandas as pd

READABLE = {
    "zper": "member",
    "year": "year",
    "time": "cover",  # the share of the year
    "xage": "age",
    "female": "sex",
    "site": "site",
    "coins": "coinsurance",  # in per cent
    "disea": "chronic_disease",  # an index
    "income": "income",  # the family's
    "educdec": "education",  # years of schooling of the head of the family
    "num": "family_size",
    "outpdol": "cost",
}


def outpatient_table() -> pd.DataFrame:
    # statsmodels' own loader gives only ten of the columns, and no costs.
    package = importlib.util.find_spec("statsmodels")
    assert package and package.origin
    table = pd.read_csv(Path(package.origin).parent / "datasets/randhie/src/randhie.csv")
    return table[list(READABLE)].assign(
        visits=table["mdvis"] + table["notmdvis"],
        split=(table["zper"] % 5 == 0).map({True: "test", False: "train"}),
    )


def readable_table() -> pd.DataFrame:
    table = outpatient_table().rename(columns=READABLE)
    return table.assign(sex=table["sex"].map({0: "male", 1: "female"}))


if __name__ == "__main__":
    folder = Path(__file__).parent / "data"
    folder.mkdir(exist_ok=True)
    outpatient_table().to_csv(folder / "randhie.csv", index=False)
    readable_table().to_csv(folder / "rand.csv", index=False)
