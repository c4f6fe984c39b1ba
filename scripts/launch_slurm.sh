#!/usr/bin/env bash
# Run a jaxcpi command on a Slurm cluster's GPUs, from an environment that has jaxcpi[cuda]:
#
#   sbatch --nodes=4 scripts/launch_slurm.sh shadows table.csv --label y --secret S --count 100000 --out DIR
#
# DIR must be in a bucket or on a shared file system. Flags given to sbatch override the lines below. Under Slurm, JAX
# gives each task one GPU, so keep the tasks per node equal to the GPUs per node.
#
#SBATCH --job-name=jaxcpi
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if (($# == 0)); then
    echo "usage: sbatch [SBATCH FLAGS] launch_slurm.sh COMMAND DATA [FLAGS] --out DIR" >&2
    exit 2
fi

# A requeued job starts this script again, and carries on from its checkpoints.
exec srun --kill-on-bad-exit=1 jaxcpi "$@" --distributed
