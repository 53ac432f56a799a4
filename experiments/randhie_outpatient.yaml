# Outpatient care in the RAND Health Insurance Experiment (public domain): 20,190 years of 5,912
# members. `python experiments/randhie.py` extracts the table. This is the demo with the study's own
# column names and a full search.
name: randhie-outpatient
data:
  path: data/randhie.csv
  member: zper
  period: year
  exposure: time # the share of the year with cover
  claims: visits
  cost: outpdol
  factors:
    xage: numeric # age
    female: categorical
    site: categorical
    coins: categorical # the plan's coinsurance, in per cent
    disea: numeric # an index of chronic disease
    income: numeric # the family's
    educdec: numeric # years of schooling of the head of the family
    num: numeric # the family's size
split: { column: split, test: test }
cv: { folds: 5 }
tuning: { trials: 25 }
models: [glm, cart, gbm, blend]
matrix: { by: [xage, coins] }
