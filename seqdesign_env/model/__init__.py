"""The statistical model: its terms, its response `families`, `design` and `fitting`."""
