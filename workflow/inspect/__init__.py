"""What a file holds, in a screenful."""
