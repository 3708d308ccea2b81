"""Devices, compilers and caches: how a formula becomes a program, and where it runs. No mathematics."""
