# The public portfolios of pricing.py. Paths are within the data folder that it is given.
randhie_outpatient:
  split: { column: split, test: test }
  data:
    { path: randhie.csv.gz, member: zper, period: year, exposure: time, claims: visits, cost: outpdol,
      factors: { xage: numeric, female: categorical, site: categorical, coins: categorical,
                 disea: numeric, income: numeric, educdec: numeric, num: numeric } }
euhealth_visits:
  split: { column: group, test: test }
  data:
    { path: euhealth.csv.gz, exposure: policy_years, claims: num_visits, cost: amt_visits,
      factors: { age_at_inception: numeric, gender: categorical, relation: categorical } }
bemtpl97:
  split: { column: split, test: test }
  data:
    { path: bemtpl97.parquet, exposure: expo, claims: nclaims, cost: amount,
      factors: { coverage: categorical, sex: categorical, fuel: categorical, use: categorical,
                 fleet: categorical, ageph: numeric, bm: numeric, power: numeric, agec: numeric,
                 long: numeric, lat: numeric } }
fremtpl2:
  split: { column: split, test: test }
  data:
    { path: fremtpl2.parquet, exposure: Exposure, claims: ClaimNb, cost: ClaimAmount,
      factors: { VehPower: numeric, VehAge: numeric, DrivAge: numeric, BonusMalus: numeric,
                 Density: numeric, VehBrand: categorical, VehGas: categorical, Area: categorical,
                 Region: categorical } }
