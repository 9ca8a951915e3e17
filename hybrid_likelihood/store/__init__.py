"""The package's own HDF5 files, and their migrations."""
