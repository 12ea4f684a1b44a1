"""The thermal noise of the image, from a sample of the visibilities."""
