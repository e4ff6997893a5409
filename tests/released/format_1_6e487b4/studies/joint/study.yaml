data: {path: ../../panel.csv, worker: worker, firm: firm, period: year, outcome: y}
controls: {categorical: [year, occupation], treatment: joint}
errors: {cluster: observation}
correction: {draws: 32, leverage_draws: 64, seed: 7}
groups: {gender: female}
compute: {threads: 1}
