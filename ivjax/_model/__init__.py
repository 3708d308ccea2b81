"""The Gaussian IV model: designs, coordinates, densities and draws."""
