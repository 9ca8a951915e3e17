# A block of parameters for the chains here: the six of LCDM, with Planck's low-l polarisation as a prior on tau.
logA: {prior: {min: 2, max: 4}, ref: {dist: norm, loc: 3.045, scale: 0.01}, proposal: 0.005, drop: true,
       latex: '\ln(10^{10} A_\mathrm{s})'}
As: {value: 'lambda logA: 1e-10 * np.exp(logA)', derived: false}
ns: {prior: {min: 0.7, max: 1.3}, ref: {dist: norm, loc: 0.965, scale: 0.004}, proposal: 0.003, latex: 'n_\mathrm{s}'}
H0: {prior: {min: 40, max: 100}, ref: {dist: norm, loc: 67.3, scale: 0.5}, proposal: 0.3, latex: H_0}
ombh2: {prior: {min: 0.005, max: 0.05}, ref: {dist: norm, loc: 0.0223, scale: 0.0001}, proposal: 0.0001,
        latex: '\Omega_\mathrm{b} h^2'}
omch2: {prior: {min: 0.03, max: 0.3}, ref: {dist: norm, loc: 0.12, scale: 0.001}, proposal: 0.0007,
        latex: '\Omega_\mathrm{c} h^2'}
tau: {prior: {dist: norm, loc: 0.0506, scale: 0.0086}, ref: 0.052, proposal: 0.003, latex: '\tau'}
