"""The keys of an experiment file, and the model that they build."""
