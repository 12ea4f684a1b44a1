"""DDFacet's parsets."""
