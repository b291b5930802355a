"""GPs, time series and hierarchical models."""
