"""What the data options pick from one Measurement Set: its fields, columns, channels and rows."""
