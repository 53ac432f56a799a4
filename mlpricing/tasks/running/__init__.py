"""What every task is given, and how it writes."""
