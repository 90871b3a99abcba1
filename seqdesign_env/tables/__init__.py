"""Users' files: decoding them, reading their cells, and guessing a scenario from them."""
