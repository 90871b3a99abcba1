"""Estimating the coefficients from the responses, during a trial and at its end."""
