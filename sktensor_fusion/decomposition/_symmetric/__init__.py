"""CP in which groups of axes share a factor."""
