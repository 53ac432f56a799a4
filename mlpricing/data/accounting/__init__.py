"""The steps that turn member and claims tables into a portfolio, accounting for every row."""
