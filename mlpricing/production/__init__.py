"""Read new rows for a stored model, and judge the model on them."""
