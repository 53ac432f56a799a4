import numpy as np
import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.folds import member_folds
from mlpricing.data.training.hashing import hash_function
from mlpricing.data.training.loading import load_prepared
from mlpricing.evaluation.training_record import split_fingerprint


def with_another_hash():
    """A connection whose `hash` differs, as between two versions of DuckDB."""
    connection = connect()
    listed = [", ".join(f"a{i}" for i in range(count)) for count in range(1, 20)]
    overloads = ", ".join(f"({each}) AS system.main.hash({each}, 1)" for each in listed)
    connection.execute(f"CREATE MACRO hash{overloads}")
    return connection


def test_our_hash_has_the_values_of_duckdbs_for_every_type():
    connection, chance = with_another_hash(), np.random.default_rng(0)
    texts = ["".join(chance.choice(list("a7 é漢"), n % 30)) for n in range(5000)]
    values = pd.DataFrame({"text": texts, "number": chance.normal(size=5000).round(1)})
    connection.register("given", values.mask(chance.random(values.shape) < 0.1))
    typed = ["text", "number", "number > 0", "number::INTEGER", "number::BIGINT", "hash(text)"]
    ours = hash_function(connection)
    assert ours != "hash"
    for arguments in [*typed, ", ".join(typed), "NULL::VARCHAR, text, 8::BIGINT"]:
        same = f"SELECT bool_and({ours}({arguments}) = system.main.hash({arguments})) FROM given"
        assert connection.execute(same).fetchall() == [(True,)], arguments


@pytest.mark.parametrize("member", ["id", None])
def test_split_folds_and_fingerprint_survive_another_hash(
    simulated_members, small_experiment, member
):
    experiment = small_experiment(split={}, data={"member": member})
    settings = load_experiment(experiment, data=simulated_members(300))

    def sides(connection):
        rows = load_prepared(connection, settings).rows
        folds = ", ".join(member_folds(rows, 5, 0).sql)
        query = f"SELECT is_test, {folds} FROM {rows.source} ORDER BY row_id"
        return connection.execute(query).fetchall(), split_fingerprint(rows)

    assert sides(with_another_hash()) == sides(connect())
