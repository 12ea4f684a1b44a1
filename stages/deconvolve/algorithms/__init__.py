"""The minor cycles that `deconvolve.algorithm` names."""
