"""The statistics of `promote` and `monitor`."""
