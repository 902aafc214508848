"""Piecewise polynomials on a mesh, and the generator of a diffusion on them. It knows no model."""
