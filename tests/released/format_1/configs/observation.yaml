# A second specification for the Makefile. It shares the first one's checkpoints.
data: {path: ../sample_data/panel.csv, worker: worker_id, firm: firm_id, outcome: log_wage, derive: {log_wage: ln(pay / hours)}}
controls: {categorical: [year]}
errors: {cluster: observation}
compute: {checkpoint: checkpoints}
output: {dir: results/observation}
