#!/bin/sh
# The team's MLflow server: runs in PostgreSQL, artifacts served from ARTIFACTS. See docs/team.md.
set -eu
: "${MLFLOW_BACKEND_STORE_URI:?name the database, as in postgresql+psycopg2://mlflow@db/mlflow}"
: "${ARTIFACTS:?name the folder or bucket that holds models and reports}"
export MLFLOW_DISABLE_TELEMETRY="${MLFLOW_DISABLE_TELEMETRY:-true}"
export MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false

# MLflow asks for no login, so it listens on loopback, behind a proxy that does.
exec mlflow server --host 127.0.0.1 --port "${PORT:-5000}" --workers "${WORKERS:-4}" \
  --serve-artifacts --artifacts-destination "$ARTIFACTS" "$@"
