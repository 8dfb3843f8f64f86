"""The nonlinear theory: the kinetic equation for the density of (sigma, theta, eta)."""
