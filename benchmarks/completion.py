"""The last year's completed cost against what is paid in the end, on simulated delays.

python benchmarks/completion.py [--portfolios N] [--members N] [--delay MONTHS] [--large SHARE]

`--large` makes that share of the claims 30 times as dear on average, and three times as slow.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.derived.completion import complete
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.data.training.loading import read_portfolio


def last_year(simulation: Simulation, large: float, folder: Path) -> tuple[float, float, float]:
    """Give the paid and the completed cost over the final one, and the latter's relative error."""
    simulated = simulate_portfolio(simulation)
    year = simulation.periods[-1]
    lines = simulated.claims.copy()
    chance = np.random.default_rng([simulation.seed, 1])
    is_large = chance.random(len(lines)) < large
    lines["cost"] *= np.where(is_large, chance.lognormal(np.log(30) - 0.5, 1, len(lines)), 1)
    lines["paid"] += (lines["paid"] - lines["date"]) * 2 * is_large.astype(int)
    lines.to_parquet(folder / "claims.parquet")
    claims = {"path": str(folder / "claims.parquet"), "cost": "cost", "date": "date"}
    data = {"member": "member", "period": "year", "exposure": "exposure"}
    data |= {"factors": {"age": "numeric"}}
    data["claims_file"] = claims | {"paid": "paid", "as_of": simulation.last_day}
    members = simulated.members[["member", "year", "exposure", "age"]]
    settings = load_experiment({"name": "delays", "data": data}, data=members).data
    with connect(threads=1) as connection:
        paid = read_portfolio(connection, settings)
        completed, completion = complete(connection, settings, paid)
        query = f"SELECT sum(cost_0) FROM {{}} WHERE period = '{year}'"
        before, after = (
            connection.execute(query.format(each.rows)).fetchall()[0][0]
            for each in (paid, completed)
        )
    final = lines.loc[lines["date"].dt.year == year, "cost"].sum()
    return before / final, after / final, completion.relative_error([str(year)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--portfolios", type=int, default=300)
    parser.add_argument("--members", type=int, default=5000)
    parser.add_argument("--delay", type=float, default=2)
    parser.add_argument("--large", type=float, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paid, completed, error = np.transpose(
            [
                last_year(
                    Simulation(options.members, 3, seed=i, delay=options.delay),
                    options.large,
                    Path(folder),
                )
                for i in range(options.portfolios)
            ]
        )
    for name, ratios in (("paid so far", paid), ("completed", completed)):
        spread = ratios.std() / np.sqrt(len(ratios))
        print(f"{name:12} bias {ratios.mean() - 1:+.2%} ± {spread:.2%}, spread {ratios.std():.2%}")
    covered = np.mean(np.abs(completed - 1) < 1.96 * error * completed)
    print(f"the 95% interval covers {covered:.1%}; its standard error is {error.mean():.2%}")


if __name__ == "__main__":
    main()
