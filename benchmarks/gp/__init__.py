"""CVI against GPyTorch's own optimizers."""
