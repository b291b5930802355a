"""What is read from a fit: marginals, summaries, reports, diagnostics and refinement."""
