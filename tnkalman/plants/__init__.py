"""Models of a plant for free runs, and the search that chooses one. Start at `search.py`."""
