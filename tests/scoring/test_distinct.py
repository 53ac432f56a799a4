import numpy as np
import pytest

from mlpricing.scoring.distinct import distinct_rows


@pytest.mark.parametrize("columns", [1, 3, 40])
def test_distinct_rows_are_numpy_s_with_missing_values_last(columns):
    table = np.random.default_rng(0).choice([-1, 0, 0.5, 2, np.nan], (300, columns)).repeat(2, 0)
    _, *wanted = np.unique(np.nan_to_num(table, nan=9), True, True, axis=0)
    np.testing.assert_equal(list(distinct_rows(table)), wanted)
