"""A GPyTorch model as the holder of q."""
