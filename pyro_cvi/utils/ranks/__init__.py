"""The processes that share a fit, each with its own shard of the rows."""
