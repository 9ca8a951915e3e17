"""From an experiment to its operators: the public `precompute`."""
