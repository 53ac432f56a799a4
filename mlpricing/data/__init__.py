"""Reading, joining, checking and collapsing to cells."""
