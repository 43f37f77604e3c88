"""Stationary kernels, and the search that fits one to rows by the exact GP's likelihood."""
