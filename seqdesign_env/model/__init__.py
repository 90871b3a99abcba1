"""The statistics: model terms, the estimate, information, criteria and optimal designs."""
