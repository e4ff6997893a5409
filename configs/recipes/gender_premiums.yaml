# Do women get the same firm premiums as men? After Card, Cardoso and Kline (2016).
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, female (0 or 1), log_wage, and the firm's value_added and employees in that year.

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

models:
  men: {where: female == 0}
  women: {where: female == 1}

variables:
  men: {effect: firm, model: men}
  women: {effect: firm, model: women}

relations:
  # Over everyone at the firms that are in both samples. slope_men is the share of men's premium that women get.
  premiums: {of: [women, men], regress: women}

gaps:
  pay:
    between: [men, women]
    # The firms that are taken to pay no premium to anyone. Choose the limit from your own data.
    zero_where: avg(log_va) over (partition by firm_id) < 3.3

inference: true

labels:
  columns: {log_wage: log wage, log_va: log value added per employee, firm_id: firm}
  values:
    female: {0: men, 1: women}
  variables: {men: men's firm effects, women: women's firm effects}
  relations: {premiums: Women's and men's firm effects}
