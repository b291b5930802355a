"""What is made of plain draws from a fitted guide: importance weights, and ArviZ's data."""
