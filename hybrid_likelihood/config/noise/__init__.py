"""From the settings of a map's noise to its model."""
