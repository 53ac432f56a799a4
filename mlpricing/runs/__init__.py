"""Take an experiment of any task from its settings to a published folder."""
