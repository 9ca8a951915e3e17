"""From a theory to the expected band powers, quickly enough for a chain."""
