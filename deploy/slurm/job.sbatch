#!/bin/bash
# Holds the scheduler and the iggl command, and submits the workers as jobs of their own.
#
# Copy this file and launch.py to a folder that all nodes share, activate an environment with
# iggl-dask[slurm,tls], and run:
#
#   sbatch job.sbatch --jobs 4 --cores 8 --memory 32GB bootstrap counts.zarr --edges 2000 -o out
#
# When it is pre-empted, or two minutes before its time limit, the job goes back in the queue.
# It then runs the same command, which resumes from out.checkpoint.
#
#SBATCH --job-name=iggl
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --output=iggl-%j.log
#SBATCH --open-mode=append

echo "Start $((${SLURM_RESTART_COUNT:-0} + 1)) of job $SLURM_JOB_ID"
exec python launch.py "$@"
