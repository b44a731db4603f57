"""The optimisers behind the estimators. Nothing here is public."""
