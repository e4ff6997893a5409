# Firm effects that change from year to year, and their autocovariances. Whole jobs are left out.
#
# It expects one row for each worker and year, with the columns worker_id, firm_id, year, age and log_wage.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id     # the employer, which defines a job
  period: year
  outcome: log_wage

controls:
  categorical: [year]   # takes the trend that all firms share
  polynomial: [{column: age, degree: 3, flat_at: 40}]

models:
  varying: {firm: [firm_id, year]}

groups:
  year: [year]

variables:
  lag1: {effect: firm, at: {year: year - 1}}
  lag2: {effect: firm, at: {year: year - 2}}

relations:
  one_year: {of: [firm, lag1], regress: firm, by: [year]}
  two_years: {of: [firm, lag2], regress: firm, by: [year]}
