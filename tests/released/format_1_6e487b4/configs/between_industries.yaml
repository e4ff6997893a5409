# Wage premiums between industries and between places, after Card, Rothstein and Yi: a premium is the mean firm effect
# of an industry's or a place's rows, and the rest of its wage gap comes from who works there.
#
# It expects one row for each worker and year, with the columns
#   worker_id, firm_id, year, age, log_wage, industry and zone.

data: {path: panel.dta, worker: worker_id, firm: firm_id, period: year, outcome: log_wage}

controls:
  categorical: [year]
  polynomial: [{column: age, degree: 3, flat_at: 40}]

variables:
  industry_premium: {effect: firm, mean_by: [industry]}
  industry_skill: {effect: worker, mean_by: [industry]}
  place_premium: {effect: firm, mean_by: [zone]}
  place_skill: {effect: worker, mean_by: [zone]}

relations:
  # Between industries, the variance of worker plus firm effects is the two variances plus twice their covariance.
  # Within them, that of firm effects is var_firm less var_industry_premium.
  industries: {of: [industry_premium, industry_skill, firm]}
  places: {of: [place_premium, place_skill, firm]}
  # Do places with abler workers pay more? Here each place counts once, whatever its size.
  across_places: {of: [place_premium, place_skill], regress: place_premium, per: [zone]}
