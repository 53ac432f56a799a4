"""From files to a panel of series."""
