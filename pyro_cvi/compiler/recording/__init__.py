"""Record an analysis once, and repeat it on other inputs."""
