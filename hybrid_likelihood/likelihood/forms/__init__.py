"""The forms of -2 ln L.

D stands for the data, C for the theory's band powers, F for the fiducial's, and V for the covariance at the fiducial.
Gradients are taken backwards: a name such as `by_theory` holds the derivative of -2 ln L by the theory.
"""
