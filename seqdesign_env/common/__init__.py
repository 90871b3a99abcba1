"""What every other folder may use: array types, checks, random streams and safe text."""
