"""What a TNIF learns beside its weights: the basis, the noise and the ranks. All of it is pure
functions, which run on numpy. Start reading at `stream.py`."""
