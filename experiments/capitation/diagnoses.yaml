# Simulated diagnoses per member and month. Their growth is the disease burden.
name: capitation-simulated-diagnoses
task: forecast
data: {path: simulated_diagnoses.csv, time: month, value: per_member}
horizon: 24
backtest: {origins: 1}
tuning: {trials: 4}
models: [mlp, ets, seasonal_naive]
