"""The TNSRKF, the paper's filter. Start reading at `step.py`, which is its Algorithm 1."""
