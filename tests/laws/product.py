"""What the laws ask of the product: to fit an experiment, to run it whole, and to quote."""

import contextlib
import io
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.tasks import pricing
from mlpricing.tasks.base import Workspace


@dataclass(frozen=True)
class Fitted:
    """The model labelled `model`. `rows` has each training and test row's member and factors."""

    model: object
    risk: dict
    rows: pd.DataFrame
    warnings: list


@contextlib.contextmanager
def listening():
    """Collect the texts of the product's warnings, and hide its progress."""
    said = []
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("always", mlpricing.PricingWarning)
        yield said
    said += [str(each.message) for each in caught if each.category is mlpricing.PricingWarning]


class Product:
    """The product, with a folder for the files that a law writes. A test may plant a fault."""

    def __init__(self, folder):
        self.folder = Path(folder)
        # What each fit warned of, in order.
        self.warnings = []

    def new_folder(self):
        return Path(tempfile.mkdtemp(dir=self.folder))

    def fit(self, document):
        """Fit without a report or MLflow, which take most of a small run's time."""
        workspace = Workspace(self.new_folder(), LocalExecutor(1))
        with listening() as said, contextlib.closing(workspace.portfolios):
            fitted = pricing.fit(pricing.read(load_experiment(document), workspace), workspace)
            rows = _factors(fitted.inputs.prepared.rows)
        result = fitted.result(document["models"][0]["label"])
        self.warnings.append(said)
        return Fitted(result.model, result.files["risk.json"], rows, said)

    def run(self, document, out, **options):
        with listening() as said:
            result = mlpricing.run(document, out, workers=1, **options)
        self.warnings.append(said)
        return result

    def quote(self, model, members, document):
        """Quote `members`, with their history from the files of `document` if it has that key."""
        history = document if document["data"].get("history") else None
        with listening():
            return mlpricing.quote(model, members, history=history)


def _factors(rows):
    named = ", ".join(f'{column} AS "{name}"' for name, column in rows.columns.items())
    query = f"SELECT member, period, is_test, {named} FROM {rows.source}"
    return rows.connection.execute(query).df()
