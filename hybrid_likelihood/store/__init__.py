"""The package's own HDF5 files. They hold a tree of arrays, and know nothing of the classes that are stored.

A class that can be saved has functions beside it that turn it into a tree (see `tree`) and back. `hdf5.write` and
`hdf5.read` do the rest. Files of earlier formats are brought up to date by `migrations` as they are read.
"""
