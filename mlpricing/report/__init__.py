"""HTML and Excel."""
