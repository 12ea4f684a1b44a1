"""What the workflow may use of normalize."""

from facetflow.stages.normalize.stitch import stitch_strip, tiles_by_plane

__all__ = ["stitch_strip", "tiles_by_plane"]
