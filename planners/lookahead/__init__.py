"""What the planners that look ahead are built from.

- The paper's backward induction is `recursion`. It runs over a `tree` of imagined trials, which
  `search` lays out, `lattice` merges, `futures` gives covariates and `imagine` fits.
- The priced plan also pays for being predictable. `priced` is its coin, and `endings` its view of
  when the trial may stop. `exact` solves it over the same tree, and `length_table` over one number.
- The optimal coin gets that number from `radial`, and its price from `calibration`.
- The balanced coin gets that number from `profiles` and `imbalance`, and its price from `balance`.
"""
