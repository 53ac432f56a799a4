"""What lets MLflow serve a saved model, on this machine and on one without mlpricing."""
