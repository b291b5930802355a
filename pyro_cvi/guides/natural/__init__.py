"""``AutoNatural``, the guide whose families are read from the model."""
