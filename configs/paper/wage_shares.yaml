# Azkarate-Askasua and Zerecero (2022), Table 5 and Figure 3: shares of the whole wage variance, overall and by year.
#
#   akmboot run wage_shares.yaml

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
  treatment: joint   # the controls' moments are corrected too

errors: {stayers: independent}   # the paper's rule

groups:
  year: [year]

moments: [outcome_shares]

report:
  title: Shares of the wage variance
  profiles: [year]

output:
  dir: ../results-wage_shares
