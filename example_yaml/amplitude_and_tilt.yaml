# A block of parameters for the chains here: A_s and n_s, with the others at Planck's best fit.
logA: {prior: {min: 2, max: 4}, ref: 3.05, proposal: 0.005, drop: true, latex: '\ln(10^{10} A_\mathrm{s})'}
As: {value: 'lambda logA: 1e-10 * np.exp(logA)', derived: false}
ns: {prior: {min: 0.7, max: 1.3}, ref: 0.97, proposal: 0.004, latex: 'n_\mathrm{s}'}
H0: 67.32
ombh2: 0.022383
omch2: 0.12011
tau: 0.0543
