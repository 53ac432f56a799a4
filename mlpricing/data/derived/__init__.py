"""What is derived from a portfolio: factors from earlier claims, and claims not yet paid."""
