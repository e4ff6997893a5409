# Why did wage inequality rise? The model and the main table of Card, Heining and Kline (2013).
# paper_changes.tex has both periods, and each part's share of the change.
#
# It expects one row for each job and year, with the columns
#   worker_id, firm_id, year, age, educ, female, fulltime, days, and daily_wage in real euros.
# They impute top-coded wages first, which this does not.

data:
  path: jobs.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_wage: log(daily_wage)
    earnings: daily_wage * days
  where: female == 0 & fulltime == 1 & inrange(age, 20, 60) & daily_wage >= 10
  main_job: earnings

controls:
  categorical: [[educ, year]]
  polynomial:
    # Age itself is collinear with worker and year effects, so each profile is taken to be flat at 40.
    - {column: age, degree: 3, flat_at: 40, by: [educ]}
  # Education does not change within a worker, so the data do not say whether its lasting gaps belong to the
  # controls or to the worker effects. This default gives them to the worker effects, however educ is coded.
  normalization: least_variance

models:
  early:
    where: inrange(year, 1985, 1991)
  late:
    where: inrange(year, 2002, 2009)

moments: [outcome_shares]
inference: true

labels:
  columns: {log_wage: log daily wage, daily_wage: daily wage, earnings: annual earnings, educ: education}
  values:
    female: {0: men, 1: women}
    fulltime: {0: part-time jobs, 1: full-time jobs}
  effects: {worker: person, firm: establishment}
  models: {early: 1985–1991, late: 2002–2009}
