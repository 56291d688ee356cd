"""Neural Harmonic Textures for nerfstudio."""
