"""From the settings of a map to its grid, values, beam and filter."""
