"""The only code that wires steps together."""
