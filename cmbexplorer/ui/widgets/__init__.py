"""Inputs, charts, style and formulae, which the page and its views share."""
