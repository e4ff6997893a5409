# Did inequality rise between firms or within them? After Song et al. (2019).
# paper_between_firms.tex has the split in both periods, and each part's share of the change.
# For one period alone, delete `models`.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age and log_wage.

data: {path: panel.dta, worker: worker_id, firm: firm_id, period: year, outcome: log_wage}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

models:
  early:
    where: inrange(year, 1980, 1986)
  late:
    where: inrange(year, 2007, 2013)

moments: [between_within]
inference: true

labels:
  columns: {log_wage: log wage}
  models: {early: 1980–1986, late: 2007–2013}
