import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from mlpricing.models.sample import sample_of


def test_threads_that_share_a_sample_compute_each_thing_once():
    rows = pd.DataFrame({"age": [30.0, 40.0]})
    amounts = pd.DataFrame({"exposure": 1.0, "claims": [1, 2], "cost": [50.0, 80.0]})
    sample, computed = sample_of(rows, amounts, None, False), []

    def wanted(key):
        def compute():
            computed.append(key)
            time.sleep(0.1)
            return np.array([key])

        return sample.cached(key, compute)

    with ThreadPoolExecutor(4) as pool:
        one, two, three, four = pool.map(wanted, [1, 1, 2, 2])
    assert one is two and three is four and sorted(computed) == [1, 2]
