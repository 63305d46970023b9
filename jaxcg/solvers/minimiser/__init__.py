"""BFGS, L-BFGS and nonlinear conjugate gradients, with bounds."""
