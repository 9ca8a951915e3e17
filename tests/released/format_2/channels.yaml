# Two channels with a foreground model: a built-in component, a table and a user's class.
nside: 4
lmax: 7
signal_lmax: 11
mask: {galactic_cut_deg: 10}
qml: {lmax: 3}
weights: [equal]
probes: none
maps:
  - {channel: "100", frequency: 100, beam: {fwhm_arcmin: 900}, noise: {rms: 5}}
  - {channel: "217", frequency: 217, beam: {fwhm_arcmin: 800}, noise: {rms: 8}}
foreground_model:
  dust: {}
  co: {table: co.txt, channels: {"100": 1, "217": 0.3}}
  line: {class: "line.py:Line"}
