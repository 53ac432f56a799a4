"""Forecasters: estimators that continue a panel of series."""
