"""Exported files, splats and meshes."""
