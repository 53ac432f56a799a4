# Simulated monthly members of 4 regions and 3 age bands (see data/simulate_enrolment.py).
# This year's data prices the year after next, so the horizon is 24 months.
name: simulated-enrolment
task: forecast
data: {path: data/simulated_enrolment.csv, series: [region, age], time: month, value: members}
horizon: 24
backtest: {origins: 2}
tuning: {trials: 12}
models: [combination, mlp, ets, arima, drift, seasonal_naive, naive]
