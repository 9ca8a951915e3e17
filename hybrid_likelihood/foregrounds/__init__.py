"""Models of the emission that lies before the CMB: a shape in frequency times a shape in l."""
