#!/bin/bash
# One run as a SLURM job that goes back into the queue before its time is up, and resumes from its checkpoints:
#   sbatch run.sbatch match.yaml [--set SECTION.KEY=VALUE]...
# akmboot must be on the path. It takes its threads and memory from the job.
#SBATCH --job-name=akmboot
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# The shell hears the signal only while it waits for a job in the background.
akmboot run "$@" &
run=$!

requeue() {
  # SLURM then stops the run. The cap is for a job that is too short for even one stage.
  if [ "${SLURM_RESTART_COUNT:-0}" -lt 10 ]; then scontrol requeue "$SLURM_JOB_ID"; fi
  wait "$run"
  exit
}
trap requeue USR1
wait "$run"
