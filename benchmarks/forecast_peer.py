"""What a practitioner would run instead: statsforecast's models on the same rolling origins.

usage: python benchmarks/forecast_peer.py FILE.csv ORIGINS [MODEL ...]
The file's columns are series, month and value. statsforecast needs an environment of its own.
"""

import sys
import time

import pandas as pd
from statsforecast import StatsForecast, models

PEERS = {
    "naive": models.Naive(),
    "drift": models.RandomWalkWithDrift(),
    "ets": models.AutoETS(season_length=12),
    "arima": models.AutoARIMA(season_length=12),
}

table = pd.read_csv(sys.argv[1], header=0, names=["unique_id", "ds", "y"], parse_dates=["ds"])
print("model,mape,coverage,cpu_seconds")
for name in sys.argv[3:] or PEERS:
    peer, start = PEERS[name], time.process_time()
    rows = StatsForecast([peer], freq="MS").cross_validation(
        h=12, df=table, n_windows=int(sys.argv[2]), step_size=12, level=[95]
    )
    seconds = time.process_time() - start
    mape = 100 * (rows[peer.alias] / rows.y - 1).abs()[rows.y != 0].mean()
    inside = rows.y.between(rows[f"{peer.alias}-lo-95"], rows[f"{peer.alias}-hi-95"])
    print(f"{name},{mape:.3f},{inside.mean():.3f},{seconds:.1f}", flush=True)
