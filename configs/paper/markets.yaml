# Azkarate-Askasua and Zerecero (2024), section 5.3, Table 3 and Figures 1 and 2: sorting and the size of labor markets.
#
#   akmboot run markets.yaml

data:
  path: ../../sample_data/panel.csv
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
    - {column: age, degree: 3, flat_at: 40}
  treatment: residualize   # this and the next are the paper's rules

errors: {stayers: independent}

groups:
  market: [zone, occupation]
  zone: [zone]   # appendix F.2

moments: [coworker]

# Against log workers and log firms, for markets with more than 50 workers and 5 firms.
gradients:
  direction: {grouping: market, moment: corr_worker_firm, correlation_within: 1}
  intensity: {grouping: market, moment: corr_worker_coworker, correlation_within: 1}
  direction_by_zone: {grouping: zone, moment: corr_worker_firm, correlation_within: 1}

labels:
  columns: {log_wage: log hourly wage}
  groups: {market: labor market}

report:
  title: Sorting across labor markets

output:
  dir: ../results-markets
