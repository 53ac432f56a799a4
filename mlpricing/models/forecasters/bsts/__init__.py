"""A Bayesian structural time series: what a series would have done had nothing changed."""
