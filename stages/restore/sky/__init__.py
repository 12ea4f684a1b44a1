"""What restore makes of the model: images, the spectral index, source lists and model.h5."""
