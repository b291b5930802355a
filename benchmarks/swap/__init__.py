"""Programs of the kinds in Pyro's tutorials, with ``SVI`` changed to ``CVI`` and nothing else."""
