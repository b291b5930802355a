"""Mixed models and spatial fields: beside GPBoost, and at ten times the size."""
