"""The pixels and coordinates of each map."""
