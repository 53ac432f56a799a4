# How much less outpatient care do members use when they pay a share of it? The RAND Health
# Insurance Experiment (public domain) gave families their coinsurance at random. The relativities
# of `coinsurance` are the `usage` of plans.yaml. See docs/plans.md.
#   python experiments/randhie.py
#   mlpricing run experiments/plans_usage.yaml --out out/plans-usage
name: rand-usage
data:
  path: data/rand.csv
  member: member
  period: year
  exposure: cover
  cost: cost
  factors:
    coinsurance: categorical
    age: {bands: [0, 6, 18, 30, 45]}
    sex: categorical
    site: categorical
split: {fraction: 0}
cv: {folds: 3}
models:
  - {estimator: glm, tune: false, params: {alpha: 0, parts: premium}}
