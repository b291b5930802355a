"""What the generality costs: beside bare torch, SVI, NumPyro and scikit-learn, and at scale."""
