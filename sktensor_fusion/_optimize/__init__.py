"""Optimisers, and the one loop that runs them. They know no model and no data."""
