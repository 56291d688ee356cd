"""Geometry from posed photos at low resolution: the plane sweep, and depth maps made by it."""
