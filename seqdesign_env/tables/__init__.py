"""Users' files: decoding them, finding their layout, and reading their cells."""
