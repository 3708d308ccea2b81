"""One draw as a user's function sees it: its fields, and the recording of that function."""
