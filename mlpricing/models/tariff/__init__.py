"""A small multiplicative table, distilled from a stronger model."""
