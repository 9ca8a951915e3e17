"""Names, bands and ranges of power spectra, and theories of them."""
