"""What a file of footage is, and how a photo becomes sRGB pixels. Every command decides these here."""
