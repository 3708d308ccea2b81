"""The rows in use, their fixed effects, and the projections on their columns."""
