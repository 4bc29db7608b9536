"""All the checks of one image, in their order."""

from dataclasses import dataclass

from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.reader import Request
from anisotile.verification.findings import Findings
from anisotile.verification.inputs import InputImage, compare_input, recompute
from anisotile.verification.outputs import OutputImage, check_image
from anisotile.verification.scan import scan_bytes
from anisotile.verification.workers import Readers

#: A larger image is not read by one task.
_SMALL_BYTES = 2**26


@dataclass(frozen=True)
class Checker:
    output: Request
    input: Request | None

    def check(
        self,
        request: Request,
        workers: Readers,
        found: Findings,
        progress: Progress | None = None,
        recomputing: bool = True,
    ) -> bool:
        """Check the image of the output that `request` opens. False if it needs an executor, and there is none."""
        output = OutputImage.open(request, found)
        if output is None:
            return True
        source = InputImage.open(self.input, output, found) if self.input and output.record else None
        infos = [one.image.info for one in (output, source) if one]
        if not workers.executor and any(i.nbytes > _SMALL_BYTES or scan_bytes(i) > workers.memory for i in infos):
            return False
        check_image(output, workers, found, progress)
        if self.input and source:
            compare_input(source, output, workers, found, progress)
            if recomputing and found.same_input is not False:
                recompute(self.input, source, output, workers, found)
        return True
