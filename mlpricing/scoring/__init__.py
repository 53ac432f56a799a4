"""Load a saved pricing model, and price rows."""
