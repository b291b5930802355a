"""The step of a plan with large products: Newton's by row, on one antithetic pair, with momentum."""
