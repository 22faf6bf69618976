"""Grids of jobs, run here or on Slurm. A job's run files are the only record of its progress."""
