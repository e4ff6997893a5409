# Azkarate-Askasua and Zerecero (2024), section 5.5 and Figure 3: the decomposition by age.
#
#   akmboot run life_cycle.yaml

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
  age: [age]

report:
  title: Wages over the life cycle
  profiles:
    - {grouping: age, first: 22, last: 59}

output:
  dir: ../results-life_cycle
