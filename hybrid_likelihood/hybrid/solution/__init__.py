"""From the components' statistics to band powers (equations 12 and 43 to 45)."""
