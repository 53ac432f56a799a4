"""A shock's effects, and whether to trust them."""
