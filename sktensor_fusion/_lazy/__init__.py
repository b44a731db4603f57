"""Work that is described once, and run by Dask or in turn."""
