# Simulated data: a member file with dates of cover, and a file of claim lines with refunds,
# duplicates and unknown members. two_files/simulate.py writes both.
#   mlpricing check experiments/two_files.yaml --out out/two-files-check
#   mlpricing run experiments/two_files.yaml --out out/two-files
name: two-files-simulated
data:
  path: two_files/simulated_members.csv
  member: card
  period: year
  exposure: {start: joined, end: left, cut: year, since: 2021-01-01, until: 2023-12-31}
  claims_file:
    path: two_files/simulated_claims.csv
    cost: amount
    id: authorisation
    date: served_on
    benefit: service
  factors:
    age: {born: birth_date, bands: [0, 18, 40, 60]}
    sex: categorical
    region: categorical
  index: {2021: 100, 2022: 105, 2023: 110.25}
  cap: {quantile: 0.999}
split: {from_period: 2023}
tuning: {trials: 5}
models: [glm, cart]
