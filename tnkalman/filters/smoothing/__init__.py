"""Solves a filter's mean again from rows that it has learnt. Start reading at `solving.py`."""
