"""Joint Gaussians, one file for each structure of the precision matrix."""
