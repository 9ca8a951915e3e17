"""HEALPix and CAR pixels, their windows, and operations on maps."""
