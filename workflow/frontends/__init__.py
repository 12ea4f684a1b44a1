"""The command lines, parsets and file names of other imagers."""
