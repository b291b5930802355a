"""The step of a plan with large products: Newton's by row, on one pair of draws, with momentum."""
