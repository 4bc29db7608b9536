"""Trains the weights of `method: trained`, or its noise estimator, on one core. The same command resumes."""

import argparse
import pickle
from pathlib import Path

from anisotile.kernels.trained.weights import weights_file
from anisotile.resolve.estimator import WEIGHTS
from training import diffusion, samples
from training.checkpoints import store
from training.designs import DESIGNS
from training.instruments import KINDS
from training.library import Library

#: For the estimator, and for the diffusion in 2-D and 3-D.
UPDATES = {"estimator": 12_000, 2: 60_000, 3: 20_000}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/train", description=__doc__)
    parser.add_argument("name", help="of the new weights, or `estimator`")
    parser.add_argument("--start", metavar="NAME", help="shipped weights to begin with, or `estimator`")
    parser.add_argument("--teacher", metavar="NAME", help="shipped weights to imitate")
    parser.add_argument("--design", choices=DESIGNS, default="general")
    parser.add_argument("--dimensions", type=int, nargs="+", choices=(2, 3), default=[2, 3])
    parser.add_argument("--updates", type=int, help=f"default: {UPDATES}")
    parser.add_argument("--files", type=int, default=40, help="of simulated samples; each takes a minute and 350 MB")
    parser.add_argument("--spot-files", type=int, default=0, help="of faint spots, for weights that are to find them")
    parser.add_argument("--seed", type=int, default=0, help="of the images")
    parser.add_argument("--folder", type=Path, default=Path("build/training"), help="for all that it writes")
    options = parser.parse_args()
    folder, seed = options.folder, options.seed
    folder.mkdir(parents=True, exist_ok=True)
    if not (images := folder / f"library-{seed}.pickle").exists():
        store(images, Library(seed))
    library = pickle.loads(images.read_bytes())

    def simulated(name: str, count: int, kinds: dict[str, float]) -> list[Path]:
        paths = [folder / f"{name}-{seed}-{number}.pickle" for number in range(count)]
        for number, path in enumerate(paths):
            if not path.exists():
                samples.write_samples(path, list(samples.simulated(library, seed, number, kinds)))
                print(f"Simulated {name}: file {number + 1} of {count}", flush=True)
        return paths

    files, spots = (
        simulated("samples", options.files, KINDS),
        simulated("spots", options.spot_files, {"faint spots": 1}),
    )
    if options.name == "estimator":
        from training import estimator

        updates = options.updates or UPDATES["estimator"]
        estimator.train(files, updates, folder / WEIGHTS.name, WEIGHTS if options.start else None)
        return
    for ndim in options.dimensions:
        target, updates = folder / weights_file(options.name, ndim).name, options.updates or UPDATES[ndim]
        start, teacher = (name and weights_file(name, ndim) for name in (options.start, options.teacher))
        design = DESIGNS[options.design][ndim]
        diffusion.train(library, files, WEIGHTS, design, updates, target, start, teacher, spots)


if __name__ == "__main__":
    main()
