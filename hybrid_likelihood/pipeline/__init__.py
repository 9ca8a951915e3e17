"""From an experiment to its operators: the public `precompute`, and the work folder that lets it be resumed."""
