"""Studies: running, measuring, storing and reporting comparisons of planners."""
