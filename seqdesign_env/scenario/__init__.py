"""What a trial is: the protocol, the truth, and how both are read from files."""
