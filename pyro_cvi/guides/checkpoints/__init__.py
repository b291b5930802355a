"""All that a fit needs in order to resume, as tensors and plain values."""
