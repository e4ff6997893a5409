# How much of the wage loss after a job loss comes from moving to firms that pay less? After Lachowska, Mas and Woodbury
# (2020). paper_means_relation_displaced_by_years_since.tex and its figure have the path of the mean firm effect.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, log_wage and loss_year: the first year after the worker's displacement, in all of that
#   worker's rows. It is missing for the others, who help to estimate the firm effects.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    years_since: year - loss_year

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

groups:
  years_since: [years_since]

relations:
  # A change in the mean worker effect shows that other workers are in the sample in those years.
  displaced: {of: [firm, worker], where: "inrange(years_since, -4, 5)", by: [years_since]}

moments: [means]

inference:
  differences:
    loss: {relation: displaced, grouping: years_since, between: [1, -1]}

report:
  profiles: [{grouping: years_since, first: -4, last: 5}]

labels:
  columns: {log_wage: log wage, years_since: years since the job loss}
  relations: {displaced: Displaced workers}
