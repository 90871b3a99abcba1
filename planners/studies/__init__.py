"""Studies: running, measuring and storing comparisons of planners."""
