"""What is read from a fit: marginals, summaries, reports and diagnostics."""
