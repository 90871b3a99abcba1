"""The paper's backward induction, and the imagined futures that it shares with rollout.

The induction is `recursion`, or `limited` in a trial with limits. It runs over a `tree` of imagined
histories, which `search` lays out, `lattice` merges, `futures` gives covariates and `imagine` fits.
"""
