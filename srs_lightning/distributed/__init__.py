"""Running on several ranks: collectives, the watchdog and SLURM."""
