# A capitation premium for 56 cells (4 regions × 14 age and sex groups), on a SIMULATED population.
#   mlpricing run experiments/capitation.yaml --out out/capitation
# capitation/simulate.py writes the data. Its levels, the fixed factors and the tariff follow
# Espinosa, Bejarano, Ramos and Martínez (2023), tables A2 to A7, CC BY 4.0.
name: capitation-simulated
data:
  path: capitation/simulated_cells.csv
  cells: true
  period: year
  exposure: exposure
  count: users
  claims: users
  cost: cost
  factors: {region: categorical, age_sex: categorical}
  index: {2015: 78, 2016: 85, 2017: 90.5, 2018: 95.5, 2019: 100}
split: {fraction: 0}
tuning: {trials: 8}
models: [copula, glm, gbm, tariff]
matrix: {by: [age_sex, region]}
shock: {experiment: capitation/strike.yaml, by: region}
# The source's own test: the data of year t prices year t + 2. It warns that prices were too high:
# the factors below are those of 2021, the simulated past grew less, and 2019 had the strike.
backtest: {origins: 3, ahead: 2}
premium:
  base_period: 2019
  target_period: 2021
  exposure: {forecast: capitation/enrolment.yaml}
  frequency_factors:
    coverage: 0.0127
    burden: {forecast: capitation/diagnoses.yaml}
  severity_factors:
    ibnr: 0.0374
    new_technologies: 0.0065
    comparable_technologies: 0.0001
    visits_per_user: 0.0676
    inflation: 0.0499
  margin: {confidence: 0.95}
  # The regulator leaves 10% of its tariff for costs other than claims.
  expenses: 0.10
  current: {path: capitation/tariff.csv, value: premium, scale: 0.9}
