"""HEALPix and CAR pixels, and operations on maps."""
