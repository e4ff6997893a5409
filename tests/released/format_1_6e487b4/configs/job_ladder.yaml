# The job ladder: among moves, how the new firm's effect depends on the last one's and on the worker's.
# The noise in the last firm's effect pulls the plug-in slope_origin towards zero.
#
# It expects one row for each job and year, with the columns
#   worker_id, firm_id, year, age, female, days and log_wage.

data: {path: panel.dta, worker: worker_id, firm: firm_id, period: year, outcome: log_wage, main_job: days}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

groups:
  gender: [female]

variables:
  # Here and in `where`, lag sees main jobs only. In data.derive it would see second jobs too.
  origin:
    effect: firm
    at:
      firm_id: lag(firm_id) over (partition by worker_id order by year)

relations:
  ladder:
    of: [firm, origin, worker]
    regress: firm
    by: [gender]
    # Moves from one year to the next. Like Stata's L., this does not reach across a gap.
    where: >-
      firm_id != lag(firm_id) over (partition by worker_id order by year)
      & year == lag(year) over (partition by worker_id order by year) + 1
