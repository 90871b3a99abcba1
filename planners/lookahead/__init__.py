"""What the planners that look ahead are built from."""
