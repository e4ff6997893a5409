# A first run, on a simulated panel: akmboot run configs/demo.yaml
# Paths are relative to this file. Every key is described in docs/reference/config.md.

data:
  path: ../sample_data/panel.csv
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_wage: ln(pay / hours)
  where: age between 20 and 60

controls:
  categorical: [year]
  polynomial:
    # Age itself is collinear with worker and year effects, so the profile is taken to be flat at 40.
    - {column: age, degree: 3, flat_at: 40}

errors:
  estimator: leave_out
  cluster: match

# Each grouping gets its own table, corrected from the same draws.
groups:
  gender: [female]
  market: [zone, occupation]
  age: {column: age, bins: [25, 30, 35, 40, 45, 50, 55]}

# Does sorting rise with the size of the market?
gradients:
  sorting: {grouping: market, moment: corr_worker_firm, against: log_workers}

# Figures, and report.html.
report:
  title: A simulated economy
  profiles: [age]

output:
  dir: results
