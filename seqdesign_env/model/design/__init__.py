"""Choosing arms: the information matrix, the criteria, and the searches for a good design."""
