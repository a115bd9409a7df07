#!/usr/bin/env bash
# Train on two nodes of four GPUs: sbatch training/slurm.sh. Submit it again to resume.
# Lightning reads the ranks from SLURM, so the tasks on a node must equal trainer.devices.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --time=02:00:00
# SIGTERM comes a minute before the time is up, and the training saves its last step.
#SBATCH --signal=TERM@60
srun --kill-on-bad-exit ratorch train default --out runs/cluster --device cuda \
    --set trainer.devices=4 --set trainer.num_nodes=2 --set trainer.strategy=ddp
