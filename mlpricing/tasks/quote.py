"""Pricing rows with a saved model."""

import os
from pathlib import Path

import pandas as pd

from mlpricing.data.factors import describe_surprises
from mlpricing.data.reading.batches import read_batches
from mlpricing.data.reading.table import Column
from mlpricing.models.priced import PricingModel
from mlpricing.progress import warn


def load_model(model: str | os.PathLike[str]) -> PricingModel:
    """The model in a run's models/LABEL folder."""
    return PricingModel.load(Path(model))


def quote(
    model: str | os.PathLike[str], members: pd.DataFrame | str | os.PathLike[str]
) -> pd.DataFrame:
    """The members' columns, then their prices."""
    loaded = load_model(model)
    if isinstance(members, pd.DataFrame):
        return pd.concat([members, loaded.predict(members)], axis=1)
    columns = {
        f"f{i}": Column(name, "number" if number else "text")
        for i, (name, number) in enumerate(loaded.inputs.items())
    }
    parts = []
    for original, values in read_batches(str(members), columns):
        codes, insured, surprises = loaded.encode(
            {c.name: values[a].array for a, c in columns.items()}
        )
        for sentence in describe_surprises(loaded.factors, surprises):
            warn(sentence)
        parts.append(original.to_pandas().assign(**loaded.price(codes, insured)))
    return pd.concat(parts, ignore_index=True)
