"""From the graph of a program to a plan of its ELBO."""
