"""Plots of results, and the HTML reports made of them."""
