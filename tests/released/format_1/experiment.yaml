fields: TQU
nside: 2
lmax: 3
mask: {galactic_cut_deg: 10}
maps: [{beam: {fwhm_arcmin: 600}, noise: {rms: 0.1}}]
weights: [equal]
bins: 1
