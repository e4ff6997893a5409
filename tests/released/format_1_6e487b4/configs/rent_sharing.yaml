# Rent sharing: how firm effects, and the effects of a firm's workers, rise with its value added per worker.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, log_wage, and the firm's value_added and employees in that year.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_va: ln(value_added / employees)

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

variables:
  # The firm's mean over the rows that have a value. Firms that have none stay in the fit, and leave the relations.
  productivity: {column: log_va, mean_by: [firm_id]}

relations:
  # Noise in the dependent variable leaves these two slopes unbiased. It lowers the plug-in r2 and correlation.
  rent_sharing: {of: [firm, productivity], regress: firm}
  skill: {of: [worker, productivity], regress: worker}
  # With effects as regressors, the plug-in slopes are biased too.
  productivity: {of: [productivity, firm, worker], regress: productivity}
