"""Time to reach tuned SVI's final loss on two models with non-conjugate Gamma latents."""
