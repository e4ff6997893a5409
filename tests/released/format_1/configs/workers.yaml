# The draws on workers that dask-jobqueue submits to SLURM. The rest runs where the command is given:
#   akmboot run workers.yaml        or        sbatch run.sbatch workers.yaml
data: {path: ../sample_data/panel.csv, worker: worker_id, firm: firm_id, outcome: log_wage, derive: {log_wage: ln(pay / hours)}}
controls: {categorical: [year]}
compute:
  checkpoint: checkpoints
  scheduler:
    system: slurm
    jobs: 2
    cores: 1
    memory: 2GB
    walltime: 01:00:00
    log_directory: logs
    # queue: short
    # account: my_project
    # interface: ib0
output: {dir: results/workers}
