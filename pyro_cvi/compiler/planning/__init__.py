"""The planner divides the latents into blocks, and chooses each one's family and structure.

It also decides how each term of the log joint is averaged under q. ``planner.make_plan`` is the
entry point, and ``plan.Plan`` is its result.
"""
