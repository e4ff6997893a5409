# What does each industry and each place pay, and how much of its wage gap is who works there? After Card, Rothstein and
# Yi. paper_means_by_industry.tex has each one's mean wage, worker effect and firm effect, with standard errors.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, log_wage, industry, zone and educ (1 for a degree, or 0).

data: {path: panel.dta, worker: worker_id, firm: firm_id, period: year, outcome: log_wage}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

groups:
  industry: [industry]
  zone: [zone]
  education: [educ]

moments: [means, sds]

inference:
  differences:
    # The wage gap of a degree is mean_y. It splits into mean_worker and mean_firm.
    degree: {grouping: education, between: [1, 0]}
  projections:
    # Places' premiums within industries.
    places: {effect: firm, categorical: [zone], absorb: [industry]}

labels:
  columns: {log_wage: log wage, educ: education}
  values:
    educ: {0: no degree, 1: degree}
