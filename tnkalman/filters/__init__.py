"""The TNSRKF, and the filters to compare it with."""
