# Do high-wage firms also have long hours?
#
# It expects one row for each worker and year, with the columns worker_id, firm_id, year, age, log_wage and hours.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_hours: ln(hours)

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

models:
  wages: {}
  hours: {outcome: log_hours}

variables:
  wage_premium: {effect: firm, model: wages}
  hours_premium: {effect: firm, model: hours}

relations:
  # If the wage is pay over hours, an error in hours is in both outcomes. The correction takes that out too.
  firms: {of: [hours_premium, wage_premium], regress: hours_premium}
