# Simulated monthly members of the 56 cells. The data of 2019 prices 2021: 24 months ahead.
name: capitation-simulated-enrolment
task: forecast
data: {path: simulated_enrolment.csv, series: [region, age_sex], time: month, value: members}
horizon: 24
backtest: {origins: 1}
tuning: {trials: 4}
models: [mlp, ets, drift]
