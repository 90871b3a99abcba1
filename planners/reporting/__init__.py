"""How a study is shown: tables, plots and the page. It reads a study as `results.Results`."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["plots"])[0]  # Matplotlib is slow to import.
