#!/usr/bin/env bash
# The paper's Eval-1 on two nodes of eight GPUs. Submit it from the checkout, after scripts/setup.
# A pre-empted job is queued again, and the same two commands go on where they stopped.
#SBATCH --job-name=srs-eval1
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

run=(--config eval1 --trainer.num_nodes "$SLURM_NNODES" --trainer.devices "$SLURM_NTASKS_PER_NODE")
srun --kill-on-bad-exit .venv/bin/srs fit "${run[@]}" --data.num_workers 4
srun --kill-on-bad-exit .venv/bin/srs test "${run[@]}" --ckpt_path runs/eval1/checkpoints/last.ckpt
