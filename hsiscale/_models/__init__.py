"""One module per model. Models know their equations and the scene statistics, not tiles, files or dask."""
