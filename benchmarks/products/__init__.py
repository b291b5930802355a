"""Large products of latents under ``AutoNormal``: the swap beside tuned SVI."""
