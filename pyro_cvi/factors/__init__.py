"""The factors of q: exponential families, Gaussian structures, and the maps from them to rows."""
