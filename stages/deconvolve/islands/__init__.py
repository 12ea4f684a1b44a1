"""Islands: the windows of the residual in which components are fitted, each on one thread."""
