data: {path: ../../panel.csv, worker: worker, firm: firm, period: year, outcome: y, weight: hours, effects: {job: occupation}}
controls: {categorical: [year]}
errors: {cluster: [firm, year]}
correction: {method: exact}
groups: {gender: female}
inference: {draws: 32, projections: {ages: {effect: firm, numeric: [age]}}}
labels: {effects: {job: occupation}}
compute: {threads: 1}
