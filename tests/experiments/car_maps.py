"""CAR maps whose geometry comes from astropy, and whose values from ducc's transform at loose points."""

import ducc0
import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS


class Enmap(np.ndarray):
    """An array with a WCS, as pixell has."""


def header(step=2.0, lon=20.0, lat=-50.0, flip=(-1, 1), **more):
    """The first pixel is at (lon, lat)."""
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": flip[0] * step, "CDELT2": flip[1] * step}
    cards |= {"CRVAL1": lon + flip[0] * 180 - flip[0] * step / 2, "CRPIX1": 180 / step + 0.5}
    return fits.Header(cards | {"CRVAL2": 0.0, "CRPIX2": 1 - lat / (flip[1] * step)} | more)


def angles(cards, shape):
    """The longitude and latitude of each pixel, in degrees."""
    return WCS(cards).wcs_pix2world(*np.meshgrid(np.arange(shape[1]), np.arange(shape[0])), 0)


def enmap(values, cards):
    out = np.array(values, float).view(Enmap)
    out.wcs = WCS(cards)
    return out


def write(path, values, cards, **more):
    fits.PrimaryHDU(np.asarray(values, float), fits.Header({**cards, **more})).writeto(path, overwrite=True)
    return str(path)


def sampled(alm, lon, lat):
    """T, Q and U of a_lm (3, nalm)."""
    places = np.stack([np.radians(90 - lat).ravel(), np.radians(lon % 360).ravel()], axis=1)
    options = {"lmax": hp.Alm.getlmax(alm.shape[1]), "loc": places, "epsilon": 1e-10}
    parts = [ducc0.sht.synthesis_general(alm=own, spin=spin, **options) for own, spin in ((alm[:1], 0), (alm[1:], 2))]
    return np.concatenate(parts).reshape(3, *lon.shape)


def cap(lon, lat, centre, radius_deg):
    """A mask that falls smoothly to zero."""
    cosine = hp.ang2vec(lon.ravel(), lat.ravel(), lonlat=True) @ hp.ang2vec(*centre, lonlat=True)
    return (
        np.cos(np.pi / 2 * np.minimum(np.degrees(np.arccos(cosine)) / radius_deg, 1)).reshape(lon.shape).round(9) ** 2
    )
