"""The power of any rule: jobs, quadrature, simulation and checkpoints."""
