"""The optional parts of training, one to a file: what a run learns besides the scene, and further losses."""
