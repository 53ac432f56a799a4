# Three plans and a stop-loss for outpatient care, priced from the members who had free care in the
# RAND Health Insurance Experiment (public domain). Amounts are the study's dollars. Each `usage` is
# a relativity from plans_usage.yaml. See docs/plans.md.
#   python experiments/randhie.py
#   mlpricing run experiments/plans.yaml --out out/plans
name: rand-plans
data:
  path: data/rand.csv
  member: member
  period: year
  where: {coinsurance: [0]}
  exposure: cover
  claims: visits
  cost: cost
  factors: {age: numeric, sex: categorical, site: categorical, chronic_disease: numeric}
  history: true
split: {column: split, test: test}
cv: {folds: 3}
tuning: {trials: 5}
models: [glm]
premium:
  margin: {confidence: 0.95}
  expenses: 0.1
  plans:
    free: {}
    quarter: {coinsurance: 0.25, out_of_pocket: 750, usage: 0.87}
    deductible: {deductible: 150, usage: 0.61}
    stop_loss: {deductible: 400}
