"""The accuracy and the time of a fit and its refinement, beside NUTS, on 22 applied posteriors."""
