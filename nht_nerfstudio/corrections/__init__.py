"""How a photo differs from the scene that it shows: its exposure, its camera's errors, its blur and what passed by.

Each module has a model of one fault, and measures it from a render. training/extensions keeps them for each photo.
"""
