"""From the entries of `maps` to the models of those maps."""
