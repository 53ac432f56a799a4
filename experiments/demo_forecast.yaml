# How many members will there be next year? Simulated months of 4 regions and 3 age bands, forecast
# by the neural network and by two plain rules. enrolment.yaml compares every forecaster.
name: demo-forecast
task: forecast
data: { path: data/simulated_enrolment.csv, series: [region, age], time: month, value: members }
horizon: 12
backtest: { origins: 2 }
models: [{ estimator: mlp, tune: false }, drift, naive]
