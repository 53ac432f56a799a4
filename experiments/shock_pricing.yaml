# Prices the simulated plan of shock.yaml net of its shock. The true frequencies are 3, 4 and 8
# claims a year by age, times 1.2 in the capital and 0.8 in the hills.
#   mlpricing run experiments/shock_pricing.yaml --out out/shock-pricing
name: simulated-shock-pricing
data:
  path: shock/simulated_cells.csv
  cells: true
  period: year
  exposure: exposure
  claims: claims
  cost: cost
  factors: {region: categorical, age: categorical}
shock: {experiment: shock.yaml, by: region}
split: {from_period: 2021}
cv: {folds: 3}
models:
  - {estimator: glm, params: {alpha: 0}, tune: false}
