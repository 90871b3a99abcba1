"""Guesses a scenario from a table of patients."""
