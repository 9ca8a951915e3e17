"""One module for each kind of input, from its setting to its place in the model."""
