"""Text, quantities and positions, as people type them."""
