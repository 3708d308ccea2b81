"""Results: tables, figures and files. Nothing here knows the engines."""
