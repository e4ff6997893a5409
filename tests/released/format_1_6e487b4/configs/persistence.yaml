# Do firm premiums persist? The model is fitted on two windows, which may overlap.
#
# It expects one row for each worker and year, with the columns worker_id, firm_id, year, age and log_wage.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

models:
  early: {where: year <= 2017}
  late: {where: year >= 2017}

variables:
  early: {effect: firm, model: early}
  late: {effect: firm, model: late}

relations:
  # A job that lasts into both windows puts the same shock into both estimates. The correction allows for that.
  persistence: {of: [late, early], regress: late}
