"""What all estimators share. `estimator` says what one supplies, and `driver` runs it."""
