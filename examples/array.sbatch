#!/bin/bash
# One job for each specification. They share their checkpoints, and each has its own results:
#   sbatch array.sbatch match.yaml
#   akmboot compare results/array/*
#SBATCH --job-name=akmboot
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=01:00:00
set -eu

# A name, and what sets it apart. --array above counts these lines from 0.
specifications=(
  "match          errors.cluster=match"
  "observation    errors.cluster=observation"
  "homoscedastic  errors.estimator=homoscedastic"
  "prime_age      data.where=age between 25 and 54"
)
read -r name setting <<< "${specifications[$SLURM_ARRAY_TASK_ID]}"

exec akmboot run "$1" --set "$setting" --set "output.dir=results/array/$name"
