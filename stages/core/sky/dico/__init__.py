"""DDFacet's pickled model, the DicoModel."""
