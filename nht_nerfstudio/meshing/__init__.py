"""A textured mesh, or a closed solid, of a scene's surfaces."""
