"""Fitting a scene to photos: initialisation, losses, schedules, MCMC and weight averaging."""
