"""The generated scenes. Their ray tracers share no code with the rasteriser, so they can serve as ground truth."""
