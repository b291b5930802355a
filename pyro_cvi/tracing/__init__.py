"""Run a model on symbolic latents and record each log-density as an expression graph."""
