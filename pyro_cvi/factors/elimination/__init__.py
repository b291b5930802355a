"""The Cholesky factorization of a sparse precision, in batches of dense blocks."""
