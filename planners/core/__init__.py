"""What every planner is built from: the interface, coins, counts and the loop that plays."""
