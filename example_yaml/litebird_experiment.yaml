# LiteBIRD's 15 bands with dust and synchrotron, on 60% of the sky. The noise and the beams are from arXiv:2202.02773.
# docs/guides/channels.md takes them from maps to r and tau.
fields: QU
nside: 64
lmax: 128
signal_lmax: 191                   # the example's maps are made from a_lm
bins: [2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 18, 24, 30, 36, 42, 48, 54, 60, 66, 72, 78, 84, 90, 96, 102, 108, 114, 120, 126, 129]
mask: {galactic_cut_deg: 23.6}
fiducial: {camb: {r: 0.004}}
maps:
  - {file: litebird_0.fits, channel: "40", frequency: 40, beam: {fwhm_arcmin: 70.5}, noise: {polarisation: {uK_arcmin: 37.42}}}
  - {file: litebird_1.fits, channel: "50", frequency: 50, beam: {fwhm_arcmin: 58.5}, noise: {polarisation: {uK_arcmin: 33.46}}}
  - {file: litebird_2.fits, channel: "60", frequency: 60, beam: {fwhm_arcmin: 51.1}, noise: {polarisation: {uK_arcmin: 21.31}}}
  - {file: litebird_3.fits, channel: "68", frequency: 68, beam: {fwhm_arcmin: 47.1}, noise: {polarisation: {uK_arcmin: 16.87}}}
  - {file: litebird_4.fits, channel: "78", frequency: 78, beam: {fwhm_arcmin: 43.8}, noise: {polarisation: {uK_arcmin: 12.07}}}
  - {file: litebird_5.fits, channel: "89", frequency: 89, beam: {fwhm_arcmin: 41.5}, noise: {polarisation: {uK_arcmin: 11.3}}}
  - {file: litebird_6.fits, channel: "100", frequency: 100, beam: {fwhm_arcmin: 37.8}, noise: {polarisation: {uK_arcmin: 6.56}}}
  - {file: litebird_7.fits, channel: "119", frequency: 119, beam: {fwhm_arcmin: 33.6}, noise: {polarisation: {uK_arcmin: 4.58}}}
  - {file: litebird_8.fits, channel: "140", frequency: 140, beam: {fwhm_arcmin: 30.8}, noise: {polarisation: {uK_arcmin: 4.79}}}
  - {file: litebird_9.fits, channel: "166", frequency: 166, beam: {fwhm_arcmin: 28.9}, noise: {polarisation: {uK_arcmin: 5.57}}}
  - {file: litebird_10.fits, channel: "195", frequency: 195, beam: {fwhm_arcmin: 28.6}, noise: {polarisation: {uK_arcmin: 5.85}}}
  - {file: litebird_11.fits, channel: "235", frequency: 235, beam: {fwhm_arcmin: 24.7}, noise: {polarisation: {uK_arcmin: 10.79}}}
  - {file: litebird_12.fits, channel: "280", frequency: 280, beam: {fwhm_arcmin: 22.5}, noise: {polarisation: {uK_arcmin: 13.8}}}
  - {file: litebird_13.fits, channel: "337", frequency: 337, beam: {fwhm_arcmin: 20.9}, noise: {polarisation: {uK_arcmin: 21.95}}}
  - {file: litebird_14.fits, channel: "402", frequency: 402, beam: {fwhm_arcmin: 17.9}, noise: {polarisation: {uK_arcmin: 47.45}}}
foreground_model: [dust, synchrotron]
forecast:
  parameters: [r, tau]
