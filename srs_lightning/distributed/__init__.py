"""Running on several ranks: collectives, failure reports, the watchdog, the folder lock and SLURM."""
