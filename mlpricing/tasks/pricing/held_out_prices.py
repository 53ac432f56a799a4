"""The prices behind a run's `cv_` and `test_` figures, kept by cell for `predictions`.

The file holds no outcome and no member's row: only prices, under a digest of each cell's codes.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mlpricing.errors import RunError
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.models.sample import Sample
from mlpricing.scoring.exact import loaded_factor, saved_factor
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates

HELD_OUT = ".predictions.npz"
# In the place of a fold's number.
TEST = "test"
RATES = ("frequency", "severity", "pure_premium")


def write_held_out(
    results: Sequence[ModelResult], tested: Mapping[str, tuple[Sample, Rates]], folder: Path
) -> None:
    arrays = {}
    for number, result in enumerate(results):
        parts = {str(fold): own for fold, own in enumerate(result.swept.out_of_fold)}
        for part, (sample, rates) in (
            parts | ({TEST: tested[result.label]} if tested else {})
        ).items():
            if not number:
                arrays[f"cells {part}"] = _digests(sample.codes, sample.insured_value)
            arrays[f"prices {part} {number}"] = np.stack(rates)
    about = {
        "factors": [saved_factor(each) for each in results[0].swept.out_of_fold[0][0].factors],
        "premium_only": {result.label: result.model.premium_only for result in results},
    }
    np.savez(folder / HELD_OUT, allow_pickle=False, about=json.dumps(about), **arrays)


class HeldOutPrices:
    """One model's prices in that file. `factors` encode the rows to look up."""

    def __init__(self, folder: Path, label: str) -> None:
        with np.load(folder / HELD_OUT) as saved:
            about = json.loads(str(saved["about"]))
            number = list(about["premium_only"]).index(label)
            parts = [name.removeprefix("cells ") for name in saved if name.startswith("cells ")]
            self._parts = {
                part: (saved[f"cells {part}"], saved[f"prices {part} {number}"]) for part in parts
            }
        self.factors: list[Factor] = [loaded_factor(each) for each in about["factors"]]
        self._premium_only = about["premium_only"][label]

    def of(self, part: str, codes: np.ndarray, insured_value: np.ndarray) -> np.ndarray:
        """The columns RATES for encoded rows of a fold, or of the TEST."""
        cells, prices = self._parts[part]
        places = pd.Index(cells).get_indexer(pd.Index(_digests(codes, insured_value)))
        if (places < 0).any():
            raise RunError(f"predictions: the run priced no cell for {(places < 0).sum():,} rows")
        frequency, severity = prices[:, places]
        found = np.column_stack([frequency, severity, frequency * severity])
        if self._premium_only:
            found[:, :2] = np.nan
        return found


def _digests(codes: np.ndarray, insured_value: np.ndarray | float) -> np.ndarray:
    """64 bits for each row, the same in every release, by rounds of SplitMix64's mixing."""
    digest = np.zeros(len(codes), np.uint64)
    for column in (*codes.T, np.broadcast_to(insured_value, len(codes))):
        # Every NaN is one value, and so are the two zeros.
        digest += np.nan_to_num(column + 0.0, nan=np.inf).astype(np.float64).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            digest = (digest ^ (digest >> np.uint64(shift))) * np.uint64(factor)
    return digest
