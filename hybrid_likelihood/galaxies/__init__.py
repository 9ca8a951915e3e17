"""What only maps of galaxy counts and of shear need: binning catalogues, their selection, and their shot noise."""
