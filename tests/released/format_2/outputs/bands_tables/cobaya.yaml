# Merge this into a Cobaya input. Without input_params, CMBlikes ignores the calibration.
# The prior is Planck's: leave it out if the run has one, or write 'A_planck: 1' to fix it.
likelihood:
  hybrid_bands:
    class: cobaya.likelihoods.base_classes.CMBlikes
    dataset_file: bands.dataset
    input_params:
    - A_planck
params:
  A_planck:
    prior:
      dist: norm
      loc: 1
      scale: 0.0025
    proposal: 0.0005
    latex: y_\mathrm{cal}
