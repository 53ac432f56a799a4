"""Write data/randhie.csv from the copy of the RAND Health Insurance Experiment in statsmodels.

The data is in the public domain. Each row is one year of one member.
"""

import importlib.util
from pathlib import Path

import pandas as pd

FACTORS = ["xage", "female", "site", "coins", "disea", "income", "educdec", "num"]


def outpatient_table() -> pd.DataFrame:
    # statsmodels' own loader gives only ten of the columns, and no costs.
    package = importlib.util.find_spec("statsmodels")
    assert package and package.origin
    table = pd.read_csv(Path(package.origin).parent / "datasets/randhie/src/randhie.csv")
    return table[["zper", "year", "time", *FACTORS, "outpdol"]].assign(
        visits=table["mdvis"] + table["notmdvis"],
        split=(table["zper"] % 5 == 0).map({True: "test", False: "train"}),
    )


if __name__ == "__main__":
    path = Path(__file__).parent / "data" / "randhie.csv"
    path.parent.mkdir(exist_ok=True)
    outpatient_table().to_csv(path, index=False)
