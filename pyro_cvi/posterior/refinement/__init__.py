"""``refine``: integrate over the hyperparameters, and correct the draws to the true posterior."""
