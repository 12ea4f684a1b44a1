"""How a pass is cut into tiles and patches, and what each costs."""
