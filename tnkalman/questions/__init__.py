"""A learnt function, and what can be asked of it: slopes, integrals and the minimum."""
