"""Plots and the HTML report, both drawn from plain tables."""
