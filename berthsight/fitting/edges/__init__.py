"""Search lines, and the fit of a pose to the edges on them."""
