# A map of counts, with its dipole.
nside: 4
lmax: 7
signal_lmax: 11
mask: {galactic_cut_deg: 10}
qml: false
weights: [equal]
probes: none
dipole: keep
fiducial: {"00": [0, 0, 1.0e-3, 9.0e-4, 8.0e-4, 7.0e-4, 6.0e-4, 5.0e-4, 5.0e-4, 4.0e-4, 4.0e-4, 3.0e-4]}
maps:
  - {tracer: counts, noise: {mean_count: 80}, pixel_window: false}
