# Simulated weekly claims of 3 regions, written by shock/simulate.py. The true effects are -45%, -30%
# and -20% in the lockdown, +10% in the catch-up, and none afterwards.
#   mlpricing run experiments/shock.yaml --out out/shock
name: simulated-shock
task: shock
data:
  path: shock/simulated_weekly_claims.csv
  series: region
  time: week
  value: claims
  contracts: {path: shock/simulated_contracts.csv, series: region, time: month, value: contracts}
baseline: {until: 2020-03-08}
holidays: {christmas: 12-25, easter: easter}
windows:
  lockdown: [2020-03-15, 2020-06-28]
  catch-up: [2020-07-05, 2021-06-27]
  afterwards: [2021-07-04, 2022-12-25]
