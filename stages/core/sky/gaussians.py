"""Gaussian sources as the centre of an observation sees them."""

import numpy as np

from facetflow.stages.core.maths.geometry import Direction, convert_frame, unit_vectors


def projected_shapes(
    radec: np.ndarray, shapes: np.ndarray, absolute: np.ndarray, centre: Direction
) -> tuple[np.ndarray, np.ndarray]:
    """The `shapes` and `depths` of `Components`, from J2000 positions and (source, 3) FWHMs and position angles.

    An `absolute` Gaussian lies in the sky at its own position, with its angle from the north there. Any other lies
    in the plane that touches the sky at `centre`.
    """
    middle = convert_frame([centre.ra, centre.dec], centre.frame, "J2000")
    east, north, _ = Direction(*middle).axes
    shapes, depths = shapes.copy(), np.zeros((len(shapes), 2))
    if (chosen := absolute & shapes.any(1)).any():
        ra = radec[chosen, 0]
        own_east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], -1)
        own_north = np.cross(unit_vectors(radec[chosen]), own_east)
        major, minor, angle = shapes[chosen].T[..., None]
        first = major * (own_east * np.sin(angle) + own_north * np.cos(angle))
        second = minor * (own_east * np.cos(angle) - own_north * np.sin(angle))
        axes = np.stack([east, north, unit_vectors(middle)]) @ np.stack([first, second], -1)  # (source, lmn, axis)
        # Foreshortened, the two axes are no longer square; the singular vectors are the ellipse's new ones.
        bearings, widths, mixing = np.linalg.svd(axes[:, :2])
        shapes[chosen] = np.column_stack([widths, np.arctan2(bearings[:, 0, 0], bearings[:, 1, 0])])
        depths[chosen] = (mixing @ axes[:, 2, :, None])[..., 0]
        depths[chosen, 1] *= -np.linalg.det(bearings)  # the minor axis points 90 degrees east of the major one
    if centre.frame == "B1950":
        step = convert_frame(Direction(*middle).radec([0, 1e-5]), "J2000", centre.frame)
        shapes[:, 2] += np.arctan2(*centre.lmn(step)[:2])
    return shapes, depths
