data: {path: ../../panel.csv, worker: worker, firm: firm, period: year, outcome: y}
controls: {categorical: [year], polynomial: [{column: age, degree: 3, flat_at: 40}]}
correction: {method: exact}
moments: [coworker, between_firm, controls, outcome_shares]
comparisons: [kss_projection, borovickova_shimer]
groups: {gender: female, movers: {from_sample: mover}}
variables:
  staff: {effect: worker, mean_by: [firm]}
  origin: {effect: firm, at: {firm: lag(firm) over (partition by worker order by year)}}
  hours: {column: hours, mean_by: [firm]}
relations:
  firms: {of: [firm, staff, hours], regress: firm, per: [firm]}
  ladder: {of: [firm, origin], regress: firm, where: "firm != lag(firm) over (partition by worker order by year)"}
inference: {draws: 32, f_tests: true, equal_firm_effects: [female], differences: {gap: {grouping: gender, between: [1, 0]}}}
checks: [event_study]
compute: {threads: 1}
