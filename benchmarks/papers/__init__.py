"""The figures of the five papers, beside ours. Rewrites their rows in docs/papers.md."""
