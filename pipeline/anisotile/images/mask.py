"""`image.mask`: another image, such as a cloud mask, that says which pixels a run leaves alone."""

from anisotile.errors import ConfigError, notice
from anisotile.images.base import AxisLink, Image, ImageInfo, RunMask
from anisotile.images.bbox import as_text, bounds
from anisotile.images.georeference import Georeference, to_map, to_pixel
from anisotile.images.meaning.windows import spread_windows
from anisotile.images.metadata import Metadata

#: In pixels of the mask. Transforms are often written with few digits.
_SLACK = 0.01


def laid_over(mask: Image, mask_meta: Metadata, info: ImageInfo, geo: Georeference | None) -> RunMask:
    """The mask on the grid of the image that `info` and `geo` describe, or an error if it does not fit."""
    if geo and geo.invertible_transform and mask_meta.geo and mask_meta.geo.invertible_transform:
        places = _by_transform(mask.info, mask_meta.geo, info, geo)
    else:
        places = _by_size(mask.info, info)
    links = [
        AxisLink(info.axes.index(a), mask.info.axes.index(a), *place) for a, place in zip("YX", places, strict=True)
    ]
    links += _plane_links(mask.info, bool(mask_meta.rgb), info)
    laid = RunMask(mask, tuple(sorted(links, key=lambda link: link.image_axis)))
    if all(laid.read(window).all() for window in spread_windows(info, 1)):
        notice(
            "empty-mask",
            f"image.mask: {mask.info.name} seems to be 0 nowhere, so nothing will be denoised. "
            "A mask must be 0 at the pixels to denoise, which a band of quality codes seldom is.",
        )
    return laid


def _by_size(mask: ImageInfo, info: ImageInfo) -> list[tuple[float, float]]:
    """(start, step) along Y and X, for a mask that is taken to cover the same area."""
    (rows, mask_rows), (columns, mask_columns) = sizes = [(info.length(a), mask.length(a)) for a in "YX"]
    factor = round(max(rows, columns) / max(mask_rows, mask_columns)) or 1
    if all(n % m == 0 for n, m in sizes) and rows // mask_rows == columns // mask_columns:
        factor = rows // mask_rows
    # As in a level of a pyramid, the last row and column may cover fewer pixels than the others.
    if all(m == -(-n // factor) for n, m in sizes):
        return [(0.0, 1 / factor)] * 2
    proportional = abs(mask_rows * columns - mask_columns * rows) < max(rows, columns)
    # A mask that is only a little smaller has been cropped, not resampled.
    if not proportional or any(m > 0.8 * n for n, m in sizes):
        raise ConfigError(
            f"image.mask: {mask.name} is {mask_rows} × {mask_columns} pixels, but {info.name} is {rows} × {columns}. "
            "Give a mask of the same area, on the image's grid or a coarser one."
        )
    return [(0.0, m / n) for n, m in sizes]


def _by_transform(
    mask: ImageInfo, mask_geo: Georeference, info: ImageInfo, geo: Georeference
) -> list[tuple[float, float]]:
    """(start, step) along Y and X, for a mask that lies on the same map."""
    own, other = geo.invertible_transform, mask_geo.invertible_transform
    assert own
    assert other
    remedy = "Put it on the image's grid first, as with gdalwarp -r max."
    if geo.epsg and mask_geo.epsg and geo.epsg != mask_geo.epsg:
        raise ConfigError(
            f"image.mask: {mask.name} is in EPSG:{mask_geo.epsg}, but {info.name} is in EPSG:{geo.epsg}. {remedy}"
        )
    rows, columns = info.length("Y"), info.length("X")
    (left, top), (right, skew_y), (skew_x, bottom) = (
        to_pixel(other, *to_map(own, x, y)) for x, y in ((0, 0), (columns, 0), (0, rows))
    )
    if max(abs(skew_y - top), abs(skew_x - left)) > _SLACK:
        raise ConfigError(f"image.mask: the grid of {mask.name} is rotated against that of {info.name}. {remedy}")
    spans = [(top, bottom, rows, mask.length("Y")), (left, right, columns, mask.length("X"))]
    # The grids of one product's bands often differ at the edge by a part of a pixel.
    if any(min(start, end) < _SLACK - 1 or max(start, end) > length + 1 - _SLACK for start, end, _, length in spans):
        covered = as_text(bounds(other, mask.length("Y"), mask.length("X")))
        raise ConfigError(
            f"image.mask: {mask.name} covers {covered}, which is not all of {info.name}, at "
            f"{as_text(bounds(own, rows, columns))}. Give a mask of the same area."
        )
    if any(abs(end - start) > length + _SLACK for start, end, length, _ in spans):
        raise ConfigError(f"image.mask: {mask.name} has finer pixels than {info.name}. {remedy}")
    # Rounded, so that a centre on the border between two of the mask's pixels always falls into the later.
    return [(round(start, 6) + 1e-7, float(f"{(end - start) / length:.12g}")) for start, end, length, _ in spans]


def _plane_links(mask: ImageInfo, rgb: bool, info: ImageInfo) -> list[AxisLink]:
    """Pairs each further axis of the mask with one of the image's that is as long: by name, or else in order."""
    wanted, free = (
        [axis for axis, letter in enumerate(one.axes) if letter not in "YX" and one.shape[axis] > 1]
        for one in (mask, info)
    )
    links = []
    for own in list(wanted):
        letter = mask.axes[own]
        if letter in "TZC" and letter in info.axes and info.length(letter) == mask.shape[own]:
            links.append(AxisLink(info.axes.index(letter), own))
            wanted.remove(own)
            free.remove(links[-1].image_axis)
    if len(wanted) < len(free):
        # One mask for each date is far more usual than one for each band.
        free.sort(key=lambda axis: axis in info.channel_axes)
    for own in wanted:
        painted = own == len(mask.axes) - 1 and mask.axes[own] == "S" and (rgb or mask.alpha is not None)
        fitting = [a for a in free if info.shape[a] == mask.shape[own] and not (painted and a in info.channel_axes)]
        if fitting:
            links.append(AxisLink(fitting[0], own))
            free.remove(fitting[0])
        elif not painted:
            raise ConfigError(
                f"image.mask: {mask.name} has shape {mask.shape} ({mask.axes}), but {info.name}, of shape "
                f"{info.shape} ({info.axes}), has no axis for its {mask.shape[own]} planes. Give a mask of one plane, "
                "or of one for each date, slice or band."
            )
    return links
