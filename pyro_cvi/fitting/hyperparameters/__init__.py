"""Learn the model's own parameters, with q following them."""
