# Do the results depend on the specification? Twelve models in one run.
# paper_robustness.tex has a line for each, and paper_decomposition.tex a column.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, female (0 or 1), hours, pay and occupation.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_wage: ln(pay / hours)
    log_pay: ln(pay)

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

models:
  baseline: {}
  rows: {errors: {cluster: observation}}
  homoscedastic: {errors: {estimator: homoscedastic}}
  independent_stayers: {errors: {stayers: independent}}
  stricter: {sample: {selection: worker}}
  movers: {sample: {stayers: drop}}
  men: {where: female == 0}
  women: {where: female == 1}
  prime_age:
    where: inrange(age, 25, 54)
  pay: {outcome: log_pay}
  peak: {controls: {categorical: [year], polynomial: [{column: age, degree: 3, flat_at: 50}]}}
  years_only: {controls: {categorical: [year], polynomial: []}}

labels:
  columns: {log_wage: log hourly wage, log_pay: log annual pay}
  values:
    female: {0: men, 1: women}
  models:
    rows: independent errors
    homoscedastic: equal variances
    independent_stayers: no match effects for stayers
    stricter: leave-worker-out sample
    movers: movers only
    prime_age: ages 25–54
    pay: annual pay
    peak: age profile flat at 50
    years_only: no age profile
