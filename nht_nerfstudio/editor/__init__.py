"""Tidying a scene up: selecting, cutting, cleaning and measuring, and the server behind the page of `nht view`."""
