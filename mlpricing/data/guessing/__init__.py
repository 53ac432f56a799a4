"""What the columns of an unfamiliar table are for, guessed from their names and values."""
