"""The report of a shock, and a pricing report's chapters on one."""
