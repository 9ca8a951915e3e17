"""Linear maps from a sky map to a_lm, with their adjoints, and the covariance of what they give at low l."""
