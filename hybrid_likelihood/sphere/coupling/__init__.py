"""How multiplying the sky by a weight map couples its multipoles: the matrices K, M and Xi of Efstathiou (2004)."""
