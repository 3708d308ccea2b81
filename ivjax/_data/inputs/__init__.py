"""A user's files and tables, and their columns as numbers, labels or periods."""
