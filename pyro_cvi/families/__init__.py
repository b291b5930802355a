"""Exponential families, and the interface that every factor of q has."""
