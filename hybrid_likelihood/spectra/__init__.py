"""Power spectra: their names, bands and ranges, the channels and tracers that they are of, and theories of them."""
