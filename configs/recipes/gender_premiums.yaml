# Do women get the same firm premiums as men? After Card, Cardoso and Kline (2016).
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, female (0 or 1), educ, occupation, log_wage,
#   and the firm's industry, and its value_added and employees in that year.

data:
  path: panel.dta
  worker: worker_id
  firm: firm_id
  period: year
  outcome: log_wage
  derive:
    log_va: avg(ln(value_added / employees)) over (partition by firm_id)

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

# The decomposition for each gender, with the effects' standard deviations, and the event study of movers.
models:
  men: {where: female == 0}
  women: {where: female == 1}
moments: [means, sds]
checks: [event_study, fit]

groups:
  age: {column: age, bins: [30, 40]}
  education: [educ]
  occupation: [occupation]
  value_added: {column: log_va, quantiles: 20}

variables:
  men: {effect: firm, model: men}
  women: {effect: firm, model: women}
  productivity: {column: log_va}

relations:
  # Over everyone at the firms that are in both samples. slope_men is the share of men's premium that women get.
  premiums: {of: [women, men], regress: women}
  # The binned scatter of both genders' effects against value added, in which to see the kink.
  scatter: {of: [men, women, productivity], by: [value_added]}
  rents: {of: [firm, productivity], regress: firm}

# Sorting and bargaining. The firms below the kink are taken to pay no premium to anyone.
gaps:
  pay: {between: [men, women], zero_below_kink: log_va, by: [age, education, occupation]}

inference:
  projections:
    rent_sharing: {numeric: [log_va]}
    within_industries: {numeric: [log_va], absorb: [industry]}
  differences:
    # Women's rent sharing over men's is the line slope_productivity.
    rent_sharing: {relation: rents, between: [women, men], ratio: true}

report: true

labels:
  columns: {log_wage: log wage, log_va: log value added per employee, firm_id: firm, educ: education}
  values:
    female: {0: men, 1: women}
  variables: {men: men's firm effects, women: women's firm effects}
  relations: {premiums: Women's and men's firm effects, scatter: Firm effects, rents: Rent sharing}
