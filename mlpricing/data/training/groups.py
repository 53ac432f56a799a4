"""The units of `cv.group`: groups that stay whole, as do their members."""

import dataclasses

import numpy as np
import pandas as pd

from mlpricing.config.pricing import CrossValidation
from mlpricing.data.accounting.carried import carried
from mlpricing.data.reading.raw import fresh_name
from mlpricing.data.training.hashing import hash_function
from mlpricing.data.training.rows import Rows
from mlpricing.errors import UnusableRows
from mlpricing.progress import warn
from mlpricing.scoring.values.headers import Column


def in_groups(rows: Rows, cv: CrossValidation) -> Rows:
    """Give the rows a `unit`. Groups that share a member are one, and a member of none is one."""
    if cv.group is None:
        return rows
    connection = rows.connection
    group = carried(Column(cv.group, "text"))
    links = fresh_name("links")
    connection.execute(
        f"""CREATE TABLE {links} AS
        SELECT key, own, arg_max(own, (count(*), own)) OVER (PARTITION BY key) AS home
        FROM (SELECT key, {hash_function(connection)}({group}) AS own FROM {rows.source}
            WHERE {group} IS NOT NULL)
        GROUP BY key, own"""
    )
    query = f"SELECT own, home, count(*) AS members FROM {links} GROUP BY ALL ORDER BY ALL"
    pairs = connection.execute(query).df()
    if pairs.empty:
        raise UnusableRows(f"cv.group: the column {cv.group!r} is empty on every row")
    units = fresh_name("units")
    connection.from_df(_units(pairs, cv)).create(units)
    of_members = f"SELECT key, unit FROM {links} JOIN {units} USING (home) WHERE own = home"
    source = f"""(SELECT own.*, coalesce(unit, own.key) AS unit
        FROM {rows.source} own LEFT JOIN ({of_members}) USING (key))"""
    return dataclasses.replace(rows, source=source, unit="unit")


def _units(pairs: pd.DataFrame, cv: CrossValidation) -> pd.DataFrame:
    """Find each group's unit. `pairs` counts its members by the `home` of most of their rows."""
    from scipy.sparse import coo_array, csgraph

    groups = np.unique(pairs["own"])
    own = np.searchsorted(groups, pairs["own"])
    home = np.searchsorted(groups, pairs["home"])
    graph = coo_array((np.ones(len(pairs)), (own, home)), shape=(len(groups), len(groups)))
    component = csgraph.connected_components(graph, directed=False)[1]
    joined = pd.Series(groups).groupby(component).transform("min").to_numpy()

    members = pd.Series(np.bincount(home, pairs["members"] * (own == home), len(groups)))
    added = members.groupby(component).sum() - members.groupby(component).max()
    # A few members who move can chain all groups into one, which no folds could divide.
    if added.max() > members.sum() / (2 * cv.folds):
        moves = pairs["members"][own != home].sum()
        warn(
            f"cv.group: {moves:,} moves of members between values of {cv.group!r} link many "
            "groups, so both cannot be kept whole. Each member is folded with the group of most of "
            "their rows, and their other rows lie apart from their group."
        )
        joined = groups
    return pd.DataFrame({"home": groups, "unit": joined})
