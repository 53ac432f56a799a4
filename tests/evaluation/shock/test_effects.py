import numpy as np
import pytest

from mlpricing.evaluation.shock.effects import (
    Effect,
    back_to_normal,
    measure_effect,
    pointwise_effects,
)

# Draw i is i + 1000 at each of three steps.
PATHS = np.tile(np.arange(1000.0, 2001)[:, None], 3)


def test_effect_is_the_ratio_of_sums_over_the_observed_steps():
    effect = measure_effect(np.array([1000, np.nan, 1200]), PATHS, np.arange(3))
    assert (effect.lower, effect.effect, effect.upper) == pytest.approx(
        (1100 / 1975 - 1, 1100 / 1500 - 1, 1100 / 1025 - 1)
    )
    assert effect.p_value == pytest.approx(2 * 102 / 1002)
    assert (effect.observed, effect.counterfactual, effect.steps) == (2200, 3000, 2)


def test_a_window_without_values_has_no_effect():
    assert measure_effect(np.full(3, np.nan), PATHS, np.arange(3)).status(0.05) == "no data"


def test_the_cumulative_effect_passes_over_gaps():
    found = pointwise_effects(np.array([1000, np.nan, 1200]), PATHS)
    assert found["cumulative"].tolist() == [-500, -500, -800]
    assert found["cumulative_lower"].tolist() == [-975, -975, -1750]
    assert found["difference_upper"][[0, 2]].tolist() == [-25, 175]


@pytest.mark.parametrize(
    ("lower", "upper", "status"),
    [
        (-0.04, 0.04, "normal"),
        (0.01, 0.04, "normal"),
        (-0.2, 0.2, "undecided"),
        (-0.06, -0.01, "below"),
        (0.01, 0.06, "above"),
    ],
)
def test_normal_needs_the_whole_interval_inside_the_band(lower, upper, status):
    assert Effect((lower + upper) / 2, lower, upper, 1, 1, 1, 1).status(0.05) == status


def test_passing_through_normal_between_a_fall_and_a_rebound_is_no_recovery():
    assert back_to_normal(["below", "normal", "above", "undecided", "normal", "undecided"]) == 4
    assert back_to_normal(["below", "normal", "above", "undecided"]) is None
