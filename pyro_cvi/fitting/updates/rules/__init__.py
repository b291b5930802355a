"""The rules that ``update=`` offers. Each enters itself from its own file."""
