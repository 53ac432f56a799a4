# Illustrative loadings, for an experiment to name under `extends`. Put your own in their place.
premium:
  margin: {confidence: 0.95}
  commission: 0.08
  expenses: 0.12
  profit: 0.05
