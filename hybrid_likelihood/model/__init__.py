"""What was observed and what is to be measured, as frozen values: fields, channels, spectra and bands."""
