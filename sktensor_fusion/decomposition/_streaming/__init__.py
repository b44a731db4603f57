"""CP on a stream of slices."""
