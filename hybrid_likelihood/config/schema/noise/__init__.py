"""The keys of a map's `noise`, with a file for each additive term."""
