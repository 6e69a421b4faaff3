#!/bin/bash
# Runs scripts/shoes.rhai into runs/shoes, and requeues itself until that is finished.
# A baseline, as with `--set method=ot_cfm`, goes into runs/shoes-ot_cfm.
#   sbatch [SBATCH FLAGS] slurm/shoes.sh [FLAGS OF mfgflow run]
#
#SBATCH --job-name=shoes
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --gres=gpu:1
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# Slurm runs a copy of this file, so its neighbours are found from the folder of submission.
source slurm/common.sh || { echo "error: submit this from the folder that holds slurm/" >&2; exit 2; }
run_translation shoes "$@"
