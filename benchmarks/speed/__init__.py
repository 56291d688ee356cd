"""The time and memory of training and drawing."""
