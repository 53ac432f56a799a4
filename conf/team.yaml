# Optuna's studies in the team's PostgreSQL; see docs/team.md. Change the host to yours.
# The password comes from ~/.pgpass or PGPASSWORD, so that it stays out of this file.
tuning:
  storage: postgresql+psycopg2://pricing@db.example.org/optuna
