"""Check each plan against a plain run of the program, and each fit against the model's bounds."""
