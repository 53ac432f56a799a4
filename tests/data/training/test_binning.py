import numpy as np
import pytest

from mlpricing.data.training.binning import blurred, learn_numeric


def learnt(raw):
    values, exposure = np.unique(raw, return_counts=True)
    return learn_numeric("x", values, exposure.astype(float), False), values


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("heap", [0, 0.7])
def test_bins_follow_a_long_tail_also_between_its_members(sign, heap):
    random = np.random.default_rng(0)
    raw = sign * 1000 * random.pareto(1.2, 20_000) * (random.random(20_000) >= heap)
    factor, values = learnt(raw)
    asked = sign * np.geomspace(20_000, np.abs(raw).max(), 500)
    for own in (factor, blurred(factor, values)):
        np.testing.assert_allclose(own.encode(asked)[0], asked, rtol=0.2)
        assert len(own.centres) <= 255
        assert (np.diff(own.centres) > 0).all()
        np.testing.assert_array_equal(own.encode(np.array(own.centres))[0], own.centres)
    assert not set(factor.centres) & set(raw[np.argsort(-np.abs(raw))[:20]])


def test_one_stray_value_does_not_move_the_costliest_members():
    raw = np.random.default_rng(1).lognormal(7, 1, 5_000)
    top = np.sort(raw)[-20:]
    np.testing.assert_allclose(learnt(np.append(raw, 1e12))[0].encode(top)[0], top, rtol=0.5)


def test_evenly_spread_values_are_cut_by_exposure_alone():
    raw = np.random.default_rng(2).random(50_000)
    counts = np.unique(learnt(raw)[0].encode(raw)[0], return_counts=True)[1]
    assert len(counts) > 240
    assert counts.max() < 2.5 * len(raw) / 255
