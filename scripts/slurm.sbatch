#!/usr/bin/env bash
# The paper's Eval-1 on two nodes of eight GPUs. Submit it from the checkout, after scripts/setup.
# When it is pre-empted or nears its time limit, it is queued again, and the same commands go on where they stopped.
#SBATCH --job-name=srs-eval1
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

trap 'scontrol requeue "$SLURM_JOB_ID"; exit' USR1

step() {
  srun --kill-on-bad-exit "$@" & # bash would put the trap off until a command in the foreground had ended
  wait $!
}

run=(--config eval1 --trainer.num_nodes "$SLURM_NNODES" --trainer.devices "$SLURM_NTASKS_PER_NODE")
step .venv/bin/srs fit "${run[@]}" --data.num_workers 4
step .venv/bin/srs test "${run[@]}" --ckpt_path runs/eval1/checkpoints/last.ckpt
