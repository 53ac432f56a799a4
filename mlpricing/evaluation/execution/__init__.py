"""Where work runs, and resuming it."""
