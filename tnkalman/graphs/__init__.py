"""Named graphs: their declarations, their plans, and the `Network` that shows them."""
