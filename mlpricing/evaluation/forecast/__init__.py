"""Backtests of forecasters."""
