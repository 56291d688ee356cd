"""Rays and primitives in, blended harmonics out: autograd over the native code, and the float64 reference."""
