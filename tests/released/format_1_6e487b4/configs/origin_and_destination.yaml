# Does pay depend on the firm that a worker was hired from? After Di Addario, Kline, Saggio and Sølvsten (2023).
# The decomposition has the variance of the origin effects, and `firms` sets a firm's two effects against each other.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id (positive numbers), year, age and log_wage.
# data.derive sees every row of the file, so drop second jobs first.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    last_firm: lag(firm_id) over (partition by worker_id order by year)
    last_year: lag(year) over (partition by worker_id order by year)
    # Two origins are no firms: 0 for the first job that is seen, and -1 for a hire after a year without work.
    source: cond(missing(last_firm), 0, cond(year > last_year + 1, -1, last_firm))
    starts: cond(source == firm_id, 0, 1)
    job: sum(starts) over (partition by worker_id order by year)
    hired_from: first_value(source) over (partition by worker_id, job order by year)
  effects: {origin: hired_from}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

variables:
  # The effect that the row's own firm has as an origin
  as_origin: {effect: origin, at: {hired_from: firm_id}}

relations:
  firms: {of: [firm, as_origin]}

labels:
  effects: {firm: destination}
