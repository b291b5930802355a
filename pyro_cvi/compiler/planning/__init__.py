"""From terms to blocks of latents, their families and structures, and each term's message."""
