"""Every law on a few drawn experiments. benchmarks/long_draw.py tries many more."""

import pytest
from laws import draws, statements
from laws.product import Product

DRAWS_A_LAW = 2
TRIALS = [
    pytest.param(law, DRAWS_A_LAW * place + turn, id=f"{law.__name__}-{turn}")
    for place, law in enumerate(statements.LAWS)
    for turn in range(DRAWS_A_LAW)
]


@pytest.mark.parametrize(("law", "seed"), TRIALS)
def test_the_law_holds(law, seed, tmp_path):
    law(Product(tmp_path), draws.draw(seed))


def test_the_scale_of_weights_moves_no_cap(tmp_path):
    drawn = draws.plain(scale="weight", cap="quantile", outcomes="benefit_lines", split="none")
    statements.units(Product(tmp_path), drawn)
