"""Modal diffusion: a diffusion prior of the leading modes, for families of simulations with few parameters."""
