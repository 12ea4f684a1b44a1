"""What it takes to make casacore open a table as it really is."""
