"""Fitting and compressing 2D images."""
