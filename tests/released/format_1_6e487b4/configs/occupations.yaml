# Occupations as a third effect: how much of what looks like worker and firm effects is the job that people do?
# The model `without` is the usual one. It selects its own sample, which is the same unless some occupations are rare.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, occupation and log_wage.
# Occupations are told from workers by those who change theirs, so coding errors count as changes and shrink var_job.

data: {path: panel.dta, worker: worker_id, firm: firm_id, period: year, outcome: log_wage}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

models:
  with: {effects: {job: occupation}}
  without: {}

labels:
  effects: {job: occupation}
  models: {with: With occupations, without: Without}
