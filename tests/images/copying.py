"""Moving pixels from file to file, for tests of the formats."""

import pickle

import numpy as np

import anisotile
from anisotile import formats
from anisotile.cli import main
from anisotile.config.schema import ImageOptions, Write
from anisotile.images.grid import blocks, overlaps, shifted

NO_STEPS = {"method": "heat", "schedule": {"iterations": 0}}
RECORD = {"format": 1, "config": {"method": "heat"}, "versions": {"anisotile": "0"}, "note": "<é & \"'>"}


def copy(source, output, roi=None, image=None, **write):
    """A whole run of no steps."""
    if roi is None:
        anisotile.run(source, output, NO_STEPS | {"image": image or {}, "write": write})
    else:
        settings = {"method": "heat", "schedule.iterations": 0} | {f"write.{k}": v for k, v in write.items()}
        options = [f"--set={key}={value}" for key, value in settings.items()]
        assert main(["run", str(source), str(output), "--roi", ",".join(map(str, roi)), *options]) == 0
    return output


def save(image, output, chunks=None, staging=None, **write):
    """Drive a writer as the executor does, with these chunks, pickling all that travels to workers."""
    output, region = str(output), image.info.whole
    writer = sent(formats.choose_writer(output, image, region, Write(**write)))
    location = output if writer.direct else str(staging or f"{output}.levels")
    levels = sent(writer.levels(location, chunks or writer.preferred_chunks()))
    for number, level in enumerate(levels):
        for _, _, part in overlaps(level.info.whole, level.info.chunks):
            if number:
                levels[number].write(part, writer.reduced(levels, number, part))
            else:
                level.write(part, image.read(shifted(part, region)).astype(writer.info.dtype))
    for source, sink in sent(writer.to_encode(levels)):
        for part in blocks(sink.info.shape, sink.info.chunks):
            sink.write(part, source.read(part))
    writer.finish(levels, output, RECORD, 2, 2**30, lambda done, total: None)
    return output


def sent(thing):
    return pickle.loads(pickle.dumps(thing))


def opened(path, memory=None, **options):
    return formats.open_image(str(path), ImageOptions(**options), memory)


def pixels(path, **options):
    image = opened(path, **options)
    return image.read(image.info.whole)


def noise(shape, dtype="uint16", seed=0):
    """Compressible, but different in every pixel and plane."""
    rng = np.random.default_rng(seed)
    return (rng.integers(1, 100, shape) + rng.random(shape)).astype(dtype)


def array_image(folder, array, axes, **options):
    np.save(folder / "source.npy", array)
    return opened(folder / "source.npy", axes=axes, **options)


def assert_reads_as(image, expected, seed=0):
    """Whole, and in scattered regions of every shape."""
    assert image.info.shape == expected.shape
    assert image.info.dtype == expected.dtype.newbyteorder("=")
    rng = np.random.default_rng(seed)
    regions = [
        tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False).tolist())) for n in expected.shape) for _ in range(8)
    ]
    np.testing.assert_array_equal(image.read(image.info.whole), expected)
    for region, together in zip(regions, image.read_many(regions), strict=True):
        np.testing.assert_array_equal(image.read(region), expected[region])
        np.testing.assert_array_equal(together, expected[region])
