"""The experiment from which release 0.1.0 (commit a6dd1a4) wrote format_1/untidy_*, with the sky of seed 1."""

from tests.pins.cases import dust, entry, ragged

UNTIDY = {
    "nside": 4,
    "lmax": 8,
    "signal_lmax": 11,  # the stored maps were made from a_lm, and have the whole sky's pixel window
    "mask": ragged(4, 0.1),
    "maps": [entry(600, rms, low_resolution={"nside": 2, "noise": {"rms": rms}}) for rms in (20, 30)],
    "templates": [dust(4)],
    "qml": {"lmax": 3, "mask": "none"},
    "weights": ["equal", "wmap"],
    "bins": 1,
}
