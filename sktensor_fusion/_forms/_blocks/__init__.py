"""The form of data that is read block by block: Dask collections, and large memory maps."""
