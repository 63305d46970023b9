"""The statistics of a curve fit: data, parameters, losses, starts and uncertainties."""
