"""The Borda rule, and the table of candidates that it ranks."""

from collections.abc import Sequence

import pandas as pd

from mlpricing.models.trial import Trial

CHOICES = ("severity", "count", "family")
_COLUMNS = [*CHOICES, "rotation", "converged", "theta", "tau", "loglik", "mse", "mape", "rsce"]
_COLUMNS += ["xvcic", "rn_pvalue", "borda", "reason"]
_REJECTED_BELOW = 0.05


def ranking(trials: Sequence[Trial]) -> pd.DataFrame:
    """The rows of candidates.csv, the winner first. A failed candidate has no points, and is last.

    A candidate's points are its ranks on MSE, MAPE, RSCE and xvCIC, plus 1 if the Rn test rejects
    it. Equal points go to the higher likelihood.
    """
    rows = [
        trial.params
        | trial.metrics
        | {"converged": trial.state == "complete", "reason": trial.reason}
        for trial in trials
    ]
    table = pd.DataFrame(rows).reindex(columns=_COLUMNS)
    fitted = table[table["converged"]]
    losses = fitted[["mse", "mape", "rsce"]].assign(xvcic=-fitted["xvcic"])
    ranks = losses.rank(method="min", na_option="bottom").sum(axis=1)
    table["borda"] = ranks + (fitted["rn_pvalue"] < _REJECTED_BELOW)
    table = table.sort_values(["borda", "loglik"], ascending=[True, False], kind="stable")
    return table.astype({"rotation": "Int64", "borda": "Int64"}).reset_index(drop=True)
