"""Time to come within 1 nat of the optimum on a1a, beside tuned Pyro and NumPyro."""
