"""Running on several ranks: collectives, the watchdog, the folder lock and SLURM."""
