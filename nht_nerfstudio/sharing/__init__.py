"""Making things of a scene for others to open: baked splats, meshes, videos and a viewer."""
