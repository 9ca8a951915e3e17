# The noisy example of Efstathiou (2004). It needs no data:
#   hybrid-likelihood validate example_yaml/simulated_experiment.yaml
fields: T
nside: 128                         # needed only when no file gives it
lmax: 200                          # the highest multipole reported
mask: {galactic_cut_deg: 10}       # or a file, or none
# fiducial: theory.txt             # a table of D_l; the default is Planck's best fit
maps:
  - beam: {fwhm_arcmin: 60}
    noise: {rms: 272.55, hits: planck_like}   # uK in a pixel with the mean hit count
qml: {lmax: 40}                    # false gives a pure PCL analysis
weights:                           # or auto
  - equal
  - {apodised_deg: 3}
  - {inverse_variance: 0.5, lmin: 100}
bins: auto                         # or a width, or a list of edges
