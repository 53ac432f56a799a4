"""The estimators, one to a file or folder, and their saved form."""
