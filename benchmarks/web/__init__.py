"""The exported page, in headless Chromium."""
