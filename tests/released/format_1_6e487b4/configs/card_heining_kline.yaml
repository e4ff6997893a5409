# The model of Card, Heining and Kline (2013): year effects and a cubic in age, both for each level of education.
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
  where: female == 0 & fulltime == 1 & inrange(age, 20, 60) & inrange(year, 2002, 2009) & daily_wage >= 10
  main_job: earnings

controls:
  categorical: [[educ, year]]
  polynomial:
    # Age itself is collinear with worker and year effects, so each profile is taken to be flat at 40.
    - {column: age, degree: 3, flat_at: 40, by: [educ]}
  # Education does not change within a worker, so the data do not say whether its lasting gaps belong to the
  # controls or to the worker effects. This default gives them to the worker effects, however educ is coded.
  normalization: least_variance

moments: [outcome_shares]
