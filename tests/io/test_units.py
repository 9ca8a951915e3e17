import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.io.units import agreed_unit, parse_unit


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("K_CMB", ("K", 1)),
        ("mK, thermodynamic", ("mK", 1)),
        (r"$\mu{\rm K}_{\rm RJ}$", ("uK_RJ", 1)),
        ("(K_CMB)^2", ("K", 2)),
        ("µK²_CMB", ("uK", 2)),
        ("1/uK^2", ("uK", -2)),
        ("uK-2", ("uK", -2)),
        ("MJy sr^-1", ("MJy/sr", 1)),
        ("MJy^2/sr^2", ("MJy/sr", 2)),
        ("mJy/sr", None),
        ("1/K", None),
        ("K^2_CMB^2", None),
        ("counts", None),
    ],
)
def test_a_unit_s_name_and_power(text, expected):
    assert parse_unit(text) == expected


def test_only_a_bare_kelvin_may_be_restated_as_antenna_temperature():
    assert agreed_unit("K_RJ", ["K", "unknown"]) == "K_RJ"
    with pytest.raises(hl.InputError, match="unit is K_RJ, but the header says K"):
        agreed_unit("K_RJ", ["K_CMB"])
