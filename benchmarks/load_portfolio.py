"""Time reading, joining and checking a simulated portfolio, beside a plain pandas join.

    mlpricing simulate --members 22000000 --out simulated
    python benchmarks/load_portfolio.py simulated/experiment.yaml

The baseline reads, joins and sums. It checks nothing, and holds every row in memory.
"""

import sys
from pathlib import Path

from measure import measure


def with_mlpricing(experiment: Path) -> float:
    from mlpricing.config.loading import load_experiment
    from mlpricing.data.accounting.portfolio import load_portfolio
    from mlpricing.data.database import connect

    return float(load_portfolio(connect(), load_experiment(experiment).data).summary.used.cost)


def with_pandas(experiment: Path) -> float:
    import pandas as pd

    tables = {
        path.stem: pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
        for name in ("members", "claims")
        for path in experiment.parent.glob(f"{name}.*")
    }
    members = tables["members"]
    if (claims := tables.get("claims")) is not None:
        claims["year"] = pd.to_datetime(claims["date"]).dt.year
        sums = claims.groupby(["member", "year"])["cost"].agg(claims="count", cost="sum")
        members = members.join(sums, on=["member", "year"])
    return float(members["cost"].sum())


if __name__ == "__main__":
    ways = {"mlpricing": with_mlpricing, "pandas": with_pandas}
    if len(sys.argv) > 2:
        print(f"cost used: {ways[sys.argv[2]](Path(sys.argv[1])):,.2f}", file=sys.stderr)
    else:
        for way in ways:
            usage = measure([sys.executable, __file__, sys.argv[1], way])
            print(f"{way}: {usage.seconds:.1f} s, {usage.peak_mb:,.0f} MB")
