"""A batch of trials as it runs: the simulator, its ledger, and the state that planners see."""
