"""Array kernels, operators and proximal maps. They know NumPy arrays and nothing else."""
