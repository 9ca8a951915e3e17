"""Files: readers of maps and tables, and the HDF5 store with its migrations."""
