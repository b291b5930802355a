"""The ways to average terms that ``expectation=`` offers. Each enters itself from its file."""
