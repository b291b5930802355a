"""Where q starts."""
