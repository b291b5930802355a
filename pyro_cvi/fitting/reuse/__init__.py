"""Ways to take a step without tracing the program again."""
