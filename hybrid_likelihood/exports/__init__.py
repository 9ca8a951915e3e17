"""An estimate in the formats that other codes read."""
