"""Several outputs, as a layer over the filter: each has its own, and may lean on another's."""
