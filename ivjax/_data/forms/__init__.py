"""Reduced forms and their covariances: all that inference keeps of a sample."""
