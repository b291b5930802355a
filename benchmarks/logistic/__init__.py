"""Time to come within 1 nat of the optimum on a1a or a7a, beside tuned Pyro and NumPyro."""
