"""Moving production back, and the record of its moves."""

import dataclasses

import pandas as pd

from mlpricing.errors import RunError
from mlpricing.production.repair import health_of
from mlpricing.progress import warn
from mlpricing.tracking.lookup import model_runs
from mlpricing.tracking.production import Move, Registry


def rollback(name: str, *, tracking_uri: str | None = None) -> Move:
    """Undo the last promotion that still stands. Two rollbacks go back two promotions.

    Parameters
    ----------
    name : str
        The experiment's name.
    tracking_uri : str, optional
        The MLflow store. Default: MLFLOW_TRACKING_URI, else mlruns/mlflow.db.

    Returns
    -------
    Move
        With the columns of `history` as its attributes. `version` is now in production.

    Raises
    ------
    RunError
        If there is no earlier version, or it no longer gives its check prices.

    Examples
    --------
    >>> import mlpricing, pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "full"] * 150, "paid": [90.0, 200, 110] * 100})
    >>> data = {"cost": "paid", "factors": {"plan": "categorical"}}
    >>> experiment = {"name": "rolled-back", "data": data, "models": ["flat"]}
    >>> for _ in range(2):
    ...     result = mlpricing.run(experiment, data=members, workers=1)
    ...     promotion = mlpricing.promote("rolled-back", data=members)
    >>> promotion.version, mlpricing.rollback("rolled-back").version
    (2, 1)
    """
    registry = _known_registry(name, tracking_uri)
    current = registry.current()
    standing = registry.standing()
    # With the alias taken off by hand, the last promotion is the one to go back to.
    earlier = standing[:-1] if current else standing
    for move in reversed(earlier):
        if move.version == current:
            continue
        number = int(move.version or 0)
        if registry.version(number) is None:
            warn(f"version {number} was deleted, so the rollback goes further back.")
            continue
        health = health_of(registry, number)
        if not health.serves:
            advice = ""
            if health.address and registry.lost_its_model(number):
                advice = f" Its run has a copy: `mlpricing promote {name} --run-id {move.run_id}`."
            raise RunError(f"cannot go back, since {health.fault}.{advice}")
        if health.fault:
            warn(f"{health.fault}. `mlpricing promote` repairs it.")
        label, run_id = registry.origin(number)
        to = dataclasses.replace(move, model=move.model or label, run_id=run_id or move.run_id)
        return registry.roll_back(to, current)
    raise RunError(
        f"{name}: no earlier version still stands, so there is none to go back to. To bring back "
        "one that was withdrawn, promote its run with --run-id."
    )


def history(name: str, *, tracking_uri: str | None = None) -> pd.DataFrame:
    """List the moves of models:/NAME@production, oldest first.

    Parameters
    ----------
    name : str
        The experiment's name.
    tracking_uri : str, optional
        The MLflow store. Default: MLFLOW_TRACKING_URI, else mlruns/mlflow.db.

    Returns
    -------
    pandas.DataFrame
        A row for each move: its `time` in UTC, `user`, `action` (promote, rollback, repair, or
        outside for a move made in MLflow), `version`, the `previous` one, `model`, `run_id`,
        `gate` (passed or forced) and the text of its `checks`.

    Examples
    --------
    >>> import mlpricing, pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "full"] * 150, "paid": [90.0, 200, 110] * 100})
    >>> data = {"cost": "paid", "factors": {"plan": "categorical"}}
    >>> experiment = {"name": "moved", "data": data, "models": ["flat"]}
    >>> result = mlpricing.run(experiment, data=members, workers=1)
    >>> promotion = mlpricing.promote("moved")
    >>> mlpricing.history("moved")[["action", "version", "model", "gate"]]
        action  version model    gate
    0  promote        1  flat  passed
    """
    moves = _known_registry(name, tracking_uri).moves()
    columns = [field.name for field in dataclasses.fields(Move)]
    table = pd.DataFrame(map(dataclasses.asdict, moves), columns=columns)
    return table.astype({"version": "Int64", "previous": "Int64"})


def _known_registry(name: str, tracking_uri: str | None) -> Registry:
    registry = Registry.open(name, tracking_uri)
    if not registry.moves():
        # This refuses a misspelt name.
        model_runs(registry.client, registry.uri, name)
    return registry
