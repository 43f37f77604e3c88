"""The regressor's kernel, and how it is fitted and tuned."""
