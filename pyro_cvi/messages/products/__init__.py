"""Large products of latents: their terms at a few draws, and a curvature for each row."""
