"""Data as solvers see it: complete, weighted, listed, sparse, stacked, or in blocks."""
