"""CAR maps whose geometry comes from astropy, and whose values from ducc's transform at loose points."""

import ducc0
import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS


class Enmap(np.ndarray):
    """An array with a WCS, as pixell has."""


def header(step=2.0, lon=20.0, lat=-50.0, flip=(-1, 1), **more):
    """The WCS cards of pixels of `step` degrees, the first of which is at (lon, lat).

    `flip` gives the directions in which the longitude and the latitude run.
    """
    lon_step = flip[0] * step
    lat_step = flip[1] * step
    cards = {
        "CTYPE1": "RA---CAR",
        "CTYPE2": "DEC--CAR",
        "CDELT1": lon_step,
        "CDELT2": lat_step,
        "CRVAL1": lon + flip[0] * 180 - lon_step / 2,
        "CRPIX1": 180 / step + 0.5,
        "CRVAL2": 0.0,
        "CRPIX2": 1 - lat / lat_step,
    }
    return fits.Header(cards | more)


def angles(cards, shape):
    """The longitude and latitude of each pixel, in degrees."""
    return WCS(cards).wcs_pix2world(*np.meshgrid(np.arange(shape[1]), np.arange(shape[0])), 0)


def enmap(values, cards):
    array = np.array(values, float).view(Enmap)
    array.wcs = WCS(cards)
    return array


def write(path, values, cards, **more):
    fits.PrimaryHDU(np.asarray(values, float), fits.Header({**cards, **more})).writeto(path, overwrite=True)
    return str(path)


def sampled(alm, lon, lat):
    """T, Q and U of a_lm (3, nalm), at positions in degrees."""
    positions = np.stack([np.radians(90 - lat).ravel(), np.radians(lon % 360).ravel()], axis=1)
    options = {"lmax": hp.Alm.getlmax(alm.shape[1]), "loc": positions, "epsilon": 1e-10}
    temperature = ducc0.sht.synthesis_general(alm=alm[:1], spin=0, **options)
    polarisation = ducc0.sht.synthesis_general(alm=alm[1:], spin=2, **options)
    return np.concatenate([temperature, polarisation]).reshape(3, *lon.shape)


def cap(lon, lat, centre, radius_deg):
    """A mask that falls smoothly from 1 at a centre (lon, lat) to 0 at a radius."""
    cosines = hp.ang2vec(lon.ravel(), lat.ravel(), lonlat=True) @ hp.ang2vec(*centre, lonlat=True)
    relative_radii = np.minimum(np.degrees(np.arccos(cosines)) / radius_deg, 1)
    return np.cos(np.pi / 2 * relative_radii).reshape(lon.shape).round(9) ** 2
