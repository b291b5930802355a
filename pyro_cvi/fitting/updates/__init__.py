"""The mirror-descent step, the choice of its size, and when to stop."""
