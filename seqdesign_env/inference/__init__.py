"""The final analysis, and the boundaries of interim looks."""
