# What should each employer pay next year? The members are simulated, by
#   mlpricing simulate --out experiments/data/employers --members 20000 --years 3 --employers --no-claims-file
name: group-renewal
data:
  path: data/employers/members.parquet
  member: member
  period: year
  exposure: exposure
  claims: claims
  cost: cost
  index: { 2020: 100.0, 2021: 105.0, 2022: 110.25 }
  factors:
    age: numeric
    sex: categorical
    region: categorical
cv: { folds: 3 }
refit: true
models:
  - { estimator: glm, tune: false }
  - { estimator: experience, label: renewal, params: { teacher: glm, group: employer } }
premium:
  severity_factors: { inflation: 0.05 }
  expenses: 0.1
