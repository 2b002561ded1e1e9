"""Channel estimators: the likelihood, one module a method, and their compiled kernels."""
