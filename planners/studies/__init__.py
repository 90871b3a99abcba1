"""The questions that users ask of planners. `running` simulates them, and `storage` keeps them."""
