data: {path: ../../panel.csv, worker: worker, firm: firm, period: year, outcome: y}
controls: {categorical: [year], polynomial: [{column: age, degree: 3, flat_at: 40}]}
correction: {method: exact}
models:
  men: {where: female == 0}
  women: {where: female == 1}
groups: {place: zone}
variables:
  men: {effect: firm, model: men}
  women: {effect: firm, model: women}
relations:
  premiums: {of: [women, men], regress: women, by: [place]}
gaps:
  pay: {between: [men, women], zero_where: zone == 0}
inference:
  draws: 32
  differences:
    gender: {between: [women, men]}
    places: {grouping: place, between: [1, 0]}
labels: {models: {men: Men, women: Women}, values: {zone: {0: North, 1: South, 2: East}}}
compute: {threads: 1}
