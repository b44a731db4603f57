"""The contract that all estimators share."""
