"""The dask graphs. They know neither equations nor file formats."""
