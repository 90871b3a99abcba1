"""The statistical model: its terms, its response `families`, `design` and `fitting`.

Docstrings give an array's shape in brackets. B is the number of trials in a batch, n the number of
subjects in a trial, q the number of the model's columns, and m the number of contrasts. A subject's
model row is x, its linear predictor is η = x'β, and its weight in the information is w.
"""
