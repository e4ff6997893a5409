# Inequality between and within firms, after Song et al.
#   between firms: var_firm + 2 cov_firm_staff (sorting) + var_staff (segregation)
#   within firms:  var_worker - var_staff, and var_residual from the decomposition
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age and log_wage.
# To compare two periods, run it twice with --set "data.where=inrange(year, 1980, 1986)" and the like.

data: {path: panel.dta, worker: worker_id, firm: firm_id, period: year, outcome: log_wage}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

groups:
  size: {from_sample: firm_size, bins: [20, 100]}

variables:
  staff: {effect: worker, mean_by: [firm_id]}

relations:
  between: {of: [firm, staff, worker], by: [size]}
  # The same sorting with each firm counted once.
  firms: {of: [firm, staff], per: [firm_id]}
