# Writes panel.csv: akmboot simulate sample_data/panel.yaml. Nothing in it is real.
# Larger zones have stronger sorting and smaller firms, and women sort more than men.

simulation:
  seed: 0
  market:
    workers: 12000
    firms: 1200
    years: 6
    movers_per_firm: 2.8
    firm_size_spread: 0.6
    zones: 24
    zone_size_ratio: 12
    firm_size_ratio: 0.4
    zone_moves: 0.12
    largest_zone_correlation: 0.55
    female_correlation_gap: 0.12
    trend: 0.012
    age_curvature: 0.0005
  effects: {worker_sd: 0.25, firm_sd: 0.15, correlation: 0}
  errors: {sd: 0.17, heteroscedasticity: 0.5}

# As a register would have it: pay and hours in place of the log wage, and some labels as text.
output:
  panel: panel.csv
  derive:
    firm_id: concat('F', right(cast(firm_id + 10000 as text), 4))
    occupation: case occupation when 1 then 'clerk' when 2 then 'manager' else 'operator' end
    pay: cast(round(hours * exp(log_wage)) as integer)
    true_worker_effect: round(true_worker_effect, digits = 3)
    true_firm_effect: round(true_firm_effect, digits = 3)
  columns: [worker_id, firm_id, year, age, female, zone, occupation, hours, pay]
