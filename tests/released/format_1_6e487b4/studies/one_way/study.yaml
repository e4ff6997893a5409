data: {path: ../../panel.csv, worker: firm, firm: [], outcome: y}
controls: {categorical: [year]}
errors: {cluster: [firm, year]}
correction: {method: exact}
inference: {draws: 32}
labels: {effects: {worker: teacher}}
compute: {threads: 1}
