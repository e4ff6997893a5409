data:
  path: panel.csv
  worker: worker
  firm: firm
  outcome: log_wage
  period: year
  weight: hours
  derive:
    log_wage: ln(exp(y) * 52.0 / 40)
    region: case when zone & 1 = 1 then 'east' else 'west' || cast(zone as text) end
  where: age between 22 and 58 and not (occupation = 2 and year = 2015)
  main_job: hours
  drop_workers_where: abs(log_wage - lag(log_wage) over (partition by worker order by year)) > 0.9
controls:
  categorical: [year, occupation]
  numeric: [female]
  polynomial: [{column: age, degree: 3, flat_at: 40}]
correction: {method: exact}
groups: {gender: [female], place: [region], ages: {column: age, bins: [30, 40, 50]}}
moments: [coworker, between_firm, outcome_shares]
gradients: {life: {grouping: ages, against: log_rows, workers_above: 0, firms_above: 0, moment: var_worker}}
inference: {f_tests: true, projections: {size: {numeric: [age]}}}
compute: {threads: 1}
