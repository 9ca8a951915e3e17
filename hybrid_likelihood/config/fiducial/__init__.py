"""From the settings to the fiducial spectra."""
