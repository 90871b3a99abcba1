"""Simulates the trials of a study and measures them: here, on every core, or on a cluster."""
