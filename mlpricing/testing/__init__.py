"""Contract suites that every estimator must pass, a user's as well as ours."""
