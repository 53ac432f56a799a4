"""The options of a pricing experiment, crossed pairwise on simulated plans with known truth."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "pairwise.py"))
CHOICES = STUDY["crossed"](np.random.default_rng(0))


def test_every_possible_pair_of_values_meets():
    options = STUDY["OPTIONS"]
    for one, other in itertools.combinations(options, 2):
        lacking = set(itertools.product(options[one], options[other]))
        lacking -= {(choice[one], choice[other]) for choice in CHOICES}
        assert lacking == ({(1, "deductible")} if (one, other) == ("files", "sharing") else set())


@pytest.mark.parametrize("place", range(len(CHOICES)))
def test_the_true_price_or_a_warning_that_names_the_cause(place):
    choice = CHOICES[place]
    faults, said = STUDY["trial"](choice, 4_000, [0, place])
    if STUDY["is_sound"](choice):
        assert (faults, said) == ([], []), choice
    else:
        assert not faults or STUDY["names_the_trend"](said), (choice, faults)
