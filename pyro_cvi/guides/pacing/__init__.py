"""Keep a loop that was written for SVI about as short as it was, and its result no worse."""
