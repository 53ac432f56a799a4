"""Joint models of claim count and average cost, tied by a copula."""
