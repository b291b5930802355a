"""The guide that holds q, and what users read from it."""
