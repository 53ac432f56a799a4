"""From pure premium to price: plain functions of tables."""
