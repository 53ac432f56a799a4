# What does a year of outpatient care cost? 20,190 years of 5,912 members of the RAND Health
# Insurance Experiment (public domain). `make demo` extracts the table, and runs this.
name: demo
data:
  path: data/rand.csv
  member: member
  period: year
  exposure: cover
  claims: visits
  cost: cost
  factors:
    age: numeric
    sex: categorical
    site: categorical
    coinsurance: categorical
    chronic_disease: numeric
    income: numeric
    education: numeric
    family_size: numeric
split: { column: split, test: test }
cv: { folds: 3 }
tuning: { trials: 12 }
models:
  - glm
  - cart
  - gbm
  - estimator: copula
    params: { severity: gamma, count: negative_binomial, family: [gaussian, frank] }
matrix: { by: [age, coinsurance] }
