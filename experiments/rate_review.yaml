# A yearly rate review on a simulated book: the trend, a tariff within legal limits, and each
# member's renewal under a limit on increases. See docs/rate_review.md.
#   mlpricing simulate --out out/book --members 20000 --years 4 --trend 0.06 --delay 2 --in-force
#   mlpricing run experiments/rate_review.yaml --out out/review
name: rate-review-simulated
data:
  path: ../out/book/members.parquet
  member: member
  period: year
  exposure: exposure
  claims_file: {path: ../out/book/claims.parquet, cost: cost, date: date, paid: paid}
  factors: {age: numeric, sex: categorical, region: categorical}
  cap: {quantile: 0.999}
refit: true
cv: {folds: 3}
tuning: {trials: 5}
models:
  - gbm
  - estimator: tariff
    label: filed
    factors: [age, region] # sex may not be charged
    params: {teacher: gbm, max_ratio: {age: 3}, monotone: {age: increasing}}
matrix: {by: [age, sex]}
premium:
  trend: estimate
  margin: {confidence: 0.9}
  commission: 0.04
  expenses: 0.06
  current: {column: premium_now, max_increase: 0.4, scale: 0.9}
