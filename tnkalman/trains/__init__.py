"""Tensor trains and TT matrices: canonical forms, the ALS sweep, rounding and the thin SVD.

A train is a sequence of cores, each of shape (left rank, *legs, right rank).
"""
