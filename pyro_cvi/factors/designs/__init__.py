"""The linear maps from the coordinates of a block to the rows of a predictor."""
