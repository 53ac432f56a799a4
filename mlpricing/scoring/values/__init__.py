"""How text becomes a level, a number or a day."""
