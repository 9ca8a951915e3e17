"""The steps from theory spectra to what a pair of channels sees."""
