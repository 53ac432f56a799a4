import numpy as np

from mlpricing.models.parts import summed_path


def test_a_path_that_stopped_goes_on_rising_as_it_did():
    stopped, long = [5, 3, 4, 5], [9, 8, 7.5, 7, 6.5, 6, 5.5, 5, 4.5, 4]
    np.testing.assert_allclose(
        summed_path([stopped, long]), np.add([5, 3, 4, 5, 6, 7, 8, 9, 10, 11], long)
    )
    assert summed_path([stopped, long]).argmin() == 1


def test_a_path_that_ended_at_its_lowest_stays_there():
    np.testing.assert_allclose(summed_path([[3, 2], [4], [3, 2, 1]]), [10, 8, 7])
