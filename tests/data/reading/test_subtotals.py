"""Subtotals far from both ends of a table. The members are simulated."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.config.reading import ReadOptions
from mlpricing.data.reading.table import read_table
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column

KINDS = {"id": "text", "region": "text", "age": "number", "years": "number", "cost": "number"}


def simulated(seed=0, count=900):
    chance = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "name": "someone",
            "id": np.arange(count).astype(str),
            "region": np.repeat(["east", "north", "south"], count // 3),
            "age": chance.integers(18, 80, count),
            "years": chance.uniform(0.1, 1, count).round(3),
            "cost": chance.gamma(0.3, 1000, count).round(2),
        }
    )


def with_subtotal(cells, summed=slice(0, 600)):
    rows = simulated()
    total = pd.DataFrame([cells | rows[summed][["years", "cost"]].sum().round(3).to_dict()])
    return pd.concat([rows[:600], total, rows[600:]], ignore_index=True)


@pytest.fixture(params=["csv", "parquet", "frame"])
def read(request, connection, tmp_path):
    def read(rows, kinds=KINDS, **options):
        source = rows if request.param == "frame" else tmp_path / f"members.{request.param}"
        if request.param != "frame":
            getattr(rows, f"to_{request.param}")(source, index=False)
        columns = {name: Column(name, kind) for name, kind in kinds.items()}
        return read_table(connection, source, columns, ReadOptions(**options), additive=True).rows

    return read


@pytest.mark.parametrize(
    ("cells", "summed"),
    [
        ({"id": "Subtotal"}, slice(0, 600)),
        ({"region": "north Total"}, slice(300, 600)),
        ({"id": "Summe", "region": "north"}, slice(300, 600)),
        ({"id": "Total", "region": "north", "age": 49, "name": "all"}, slice(300, 600)),
        ({"region": "south"}, slice(600, 900)),
        ({}, slice(0, 600)),
        ({"name": "Subtotal"}, slice(0, 600)),
    ],
)
def test_a_subtotal_is_refused_with_its_row(read, cells, summed):
    with pytest.raises(InputError, match=r"row 60[12]\b.*counted twice.*total_row: false"):
        read(with_subtotal(cells, summed))


def test_the_user_may_say_that_it_is_data(read):
    assert read(with_subtotal({"id": "Subtotal"}), total_row=False) == 901


def test_members_that_resemble_subtotals_are_kept(read):
    """Gaps, a plan named Total and fees that are all multiples of 50 invite sums by chance."""
    for seed in range(8):
        rows, chance = simulated(seed), np.random.default_rng(seed)
        rows["region"] = chance.choice(["Total", "Total Care", "Basic"], 900, p=[0.02, 0.08, 0.9])
        rows["age"] = rows["age"].mask(chance.random(900) < 0.3)
        rows["cost"] = 50 * chance.negative_binomial(0.5, 0.15, 900)
        assert read(rows, {name: KINDS[name] for name in ("region", "age", "cost")}) == 900
