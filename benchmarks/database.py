"""Time `check` on simulated members and claim lines in PostgreSQL, at two sizes.

    python benchmarks/database.py postgresql://user@host/scratch 2000000

It fills two temporary tables in that database, with five claim lines a member, and drops them.
At the smaller size, a tenth, pandas also reads the same rows and joins them, checking nothing.
"""

import json
import resource
import subprocess
import sys
import tempfile
import uuid

import sqlalchemy

MEMBERS = """create unlogged table {name}_members as
    select n as member, 18 + n % 60 as age, 'region ' || n % 7 as region,
        date '2023-01-01' as joined, date '2024-01-01' as left_on
    from generate_series(1, {size}) n"""
CLAIMS = """create unlogged table {name}_claims as
    select n as claim, 1 + floor(random() * {size})::int as member,
        date '2023-01-01' + floor(random() * 365)::int as served,
        round((-200 * ln(1 - random()))::numeric, 2) as paid,
        case when random() < 0.05 then 'Denied' else 'Paid' end as status
    from generate_series(1, 5 * {size}) n"""


def with_mlpricing(address: str, name: str) -> float:
    import mlpricing

    lines = {"cost": "paid", "date": "served", "id": "claim", "where": {"status": "Paid"}}
    data = {
        "path": {"database": address, "table": f"{name}_members"},
        "member": "member",
        "exposure": {"start": "joined", "end": "left_on"},
        "claims_file": {"path": {"database": address, "table": f"{name}_claims"}, **lines},
        "factors": {"age": "numeric", "region": "categorical"},
    }
    with tempfile.TemporaryDirectory() as folder:
        return float(mlpricing.check({"name": "database", "data": data}, f"{folder}/out")["cost"])


def with_pandas(address: str, name: str) -> float:
    import pandas as pd

    members = pd.read_sql(f"select * from {name}_members", address)
    claims = pd.read_sql(f"select * from {name}_claims", address).query("status == 'Paid'")
    return float(members.join(claims.groupby("member")["paid"].sum(), on="member")["paid"].sum())


def compare(address: str, size: int, ways: list[str]) -> None:
    name = f"benchmark_{uuid.uuid4().hex[:8]}"
    engine = sqlalchemy.create_engine(address, isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        try:
            for table in (MEMBERS, CLAIMS):
                connection.execute(sqlalchemy.text(table.format(name=name, size=size)))
            for way in ways:
                command = [sys.executable, __file__, address, name, way]
                done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
                print(f"{size:,} members, {way}: {done.stdout.splitlines()[-1]}", flush=True)
        finally:
            connection.execute(
                sqlalchemy.text(f"drop table if exists {name}_members, {name}_claims")
            )


if __name__ == "__main__":
    if len(sys.argv) > 3:
        cost = {"mlpricing": with_mlpricing, "pandas": with_pandas}[sys.argv[3]](*sys.argv[1:3])
        usage = resource.getrusage(resource.RUSAGE_SELF)
        seconds = round(usage.ru_utime + usage.ru_stime, 1)
        peak = round(usage.ru_maxrss * 1024 / 1e6)
        print(json.dumps({"cost": round(cost, 2), "processor seconds": seconds, "peak MB": peak}))
    else:
        largest = int(sys.argv[2])
        compare(sys.argv[1], largest // 10, ["mlpricing", "pandas"])
        compare(sys.argv[1], largest, ["mlpricing"])
