"""Figures and HTML reports, for one run or a comparison of several."""
