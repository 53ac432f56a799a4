"""The safety margin: how far next period's total cost may lie from its expectation."""
