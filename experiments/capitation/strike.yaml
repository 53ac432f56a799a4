# Simulated weekly visits of the four regions, with an invented strike in the base year.
name: capitation-simulated-strike
task: shock
data: {path: simulated_visits.csv, series: region, time: week, value: visits, contracts: members}
baseline: {until: 2019-02-24}
windows:
  strike: [2019-03-03, 2019-06-30]
  after: [2019-07-07, 2019-12-29]
