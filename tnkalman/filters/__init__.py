"""A subpackage for each filter and one for smoothing. The modules here are what they share."""
