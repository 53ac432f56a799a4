"""From a portfolio to folds and cells."""
