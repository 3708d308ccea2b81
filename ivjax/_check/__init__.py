"""One table of workloads that reaches every engine, and the check of a device against it."""
