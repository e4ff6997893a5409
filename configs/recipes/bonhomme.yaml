# How much do firms matter, by each estimator? After Bonhomme, Holzheu, Lamadon, Manresa, Mogstad and Setzler (2023).
# paper_comparisons.tex has the plug-in, the homoscedastic and the leave-out corrections, and the grouped and correlated
# random effects. Those two also describe the observations that no connected set has.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age and log_wage.

data: {path: panel.dta, worker: worker_id, firm: firm_id, period: year, outcome: log_wage}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

models:
  leave_out: {}
  homoscedastic: {errors: {estimator: homoscedastic}}   # on the larger, connected set

comparisons: [grouped, cre]
classes: {count: 10}
checks: [classes]

labels:
  columns: {log_wage: log wage}
  models: {leave_out: Leave-out correction, homoscedastic: Homoscedastic correction}
