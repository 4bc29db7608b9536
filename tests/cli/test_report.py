import base64
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

from anisotile.cli import console
from anisotile.version import VERSION
from benchmarks.spot_scenes import spots
from tests.specimens import scene
from tests.systems import WINDOWS

HOSTILE = """<img src=x onerror="document.title='broken'">&{{7*7}}"""
HOSTILE_FILE = "&lt;b&gt;'&{{7+7}}" if WINDOWS else HOSTILE


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.rows, self._in_cell = [], "", [], False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        elif tag == "td":
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag != "td"

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    def pictures(self, title):
        sources = [found["src"] for tag, found in self.tags if tag == "img" and found["alt"] == title]
        return [imagecodecs.png_decode(base64.b64decode(source.partition(",")[2])) for source in sources]


def read(path):
    return Page(Path(path).read_text(encoding="utf-8"))


def noisy_scene(sigma, seed=0):
    return np.rint(10 * scene(96) + 1000 + np.random.default_rng(seed).normal(0, sigma, (96, 96))).astype(np.uint16)


def test_it_shows_every_channel_as_written_and_needs_nothing_else(cli, noisy):
    stack = np.stack([noisy, noisy[::-1] // 2])
    tifffile.imwrite("two.ome.tif", stack, metadata={"axes": "CYX", "Channel": {"Name": [HOSTILE, "actin"]}})
    summary = cli("run", "two.ome.tif", "out.npy", "--report", "deep/r.html", "--json").json
    page = read("deep/r.html")
    assert f"Channel 0: {HOSTILE}" in page.text
    assert "Blue" not in page.text
    assert all(line in page.text for line in summary["findings"])
    assert "trained reaction diffusion in 2-D, strength 1 (weights general-2; after Chen and Pock" in page.text
    assert page.text.count("What was removed looks like noise.") == 2
    links = [found[key] for _, found in page.tags for key in ("src", "href") if key in found]
    assert len(links) == 6
    assert all(link.startswith("data:image/png") for link in links)
    for title, images in (
        ("before", stack),
        ("after", np.load("out.npy")),
        ("removed", 1.0 * stack - np.load("out.npy")),
    ):
        for shown, image in zip(page.pictures(title), images, strict=True):
            assert np.corrcoef(shown.ravel(), image.ravel())[0, 1] > 0.995


def test_it_tells_when_more_than_noise_was_removed(cli, noisy):
    cli("run", "in.tif", "out.tif", "--set", "method=heat", "--set", "schedule.time=8", "--report", "r.html")
    assert "More than noise is removed" in read("r.html").text
    cli("run", "in.tif", "gentle.tif", "--strength", "0.3", "--report", "r.html")
    assert "most of the noise is still there" in read("r.html").text


def test_it_says_as_the_run_does_that_spots_were_lost_and_rings_them(cli, noisy):
    case = spots(np.random.default_rng(0), (288, 288), 2, (1.5, 1.5), 32, "white")
    tifffile.imwrite("spots.tif", np.rint(1000 + 50 * case.noisy).astype(np.uint16))
    said = re.search(r"In a sample .* try -c spots", cli("run", "spots.tif", "out.tif", "--report", "r.html").err)[0]
    page = read("r.html")
    assert page.text.count(said) == 2
    assert "looks like noise" not in page.text
    assert "Where most spots were lost" in page.text
    circles = [found for tag, found in page.tags if tag == "circle" and found["r"] == "9"]
    rings = np.array([(float(one["cy"]), float(one["cx"])) for one in circles[-int(re.search(r"\d+", said)[0]) :]])
    assert np.median(np.linalg.norm(rings[:, None] - 0.5 - case.places, axis=2).min(1)) < 1.5
    half, most = map(float, re.search(r"(?s)if it is (\d+) above.* 90 % from (\d+)", page.text).groups())
    assert 75 < half < 140 < most < 400
    assert said in cli("preview", "spots.tif", "look.png").err
    cli("run", "spots.tif", "part.tif", "--roi", "40,50,99,99", "--report", "r.html")
    assert {shown.shape for shown in read("r.html").pictures("before, blurred")} == {(99, 99)}


def test_a_finished_output_gets_its_report_and_no_other_file_is_replaced(cli, noisy):
    Path("mine.html").write_text("<p>mine")
    assert "not an earlier report" in cli("run", "in.tif", "out.tif", "--report", "mine.html", status=2).err
    assert "must be a local file" in cli("run", "in.tif", "out.tif", "--report", "in.tif", status=2).err
    assert "cannot be written" in cli("run", "in.tif", "out.tif", "--report", "in.tif/r.html", status=2).err
    assert sorted(os.listdir()) == ["in.tif", "mine.html"]
    cli("run", "in.tif", "out.tif", "--roi", "8,16,50,60")
    cli("run", "in.tif", "out.tif", "--roi", "8,16,50,60", "--report", "r.html")
    assert [shown.shape for shown in read("r.html").pictures("after")] == [(50, 60)]


@pytest.mark.parametrize("pixels", [np.zeros((1, 1)), np.ones((1, 2000)), np.full((30, 30), np.nan)])
def test_degenerate_images(cli, noisy, pixels):
    np.save("odd.npy", pixels.astype(np.float32))
    assert "Warning" not in cli("run", "odd.npy", "out.npy", "--report", "r.html").err
    assert "no test for lost spots" in read("r.html").text


@pytest.fixture
def batch(cli, noisy):
    os.mkdir("raw")
    for number in range(20):
        tifffile.imwrite(f"raw/{number}.tif", noisy_scene(160 if number == 7 else 80 + number % 3, number))
    for name in (HOSTILE_FILE, "blank"):
        tifffile.imwrite(f"raw/{name}.tif", np.full((96, 96), 5, np.uint16))
    Path("raw/cut.tif").write_bytes(Path("in.tif").read_bytes()[:9000])
    return cli("run", "raw", "clean/{name}.tif", "--report", "r.html", status=2)


def test_a_batch_prints_a_summary_and_its_table_flags_the_odd_ones(batch):
    assert len(batch.out.splitlines()) < 8
    low, high = map(float, re.search(r"In 20 images: .* sigma \((\S+) to (\S+)\)", batch.out).groups())
    assert (low, high) == pytest.approx((80, 160), rel=0.1)
    assert "Wrote 22 files" in batch.out
    assert batch.err.count("No noise was found") == 1
    assert len(batch.err.splitlines()) < 10
    page = read("r.html")
    flags = {row[0]: row[1] for row in page.rows[1:]}
    assert len(flags) == 23
    assert (
        set(list(flags)[:4])
        == {name for name in flags if flags[name]}
        == {f"{name}.tif" for name in (7, "cut", "blank", HOSTILE_FILE)}
    )
    assert "noisier" in flags["7.tif"]
    assert flags["cut.tif"].startswith("failed")
    assert len(page.pictures("after")) == 4
    assert "A similar notice was given for 1 more" in page.text


def test_the_table_sorts_in_chromium(batch, tmp_path):
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    clicks = "<script>for (const _ of [1, 2]) document.querySelectorAll('th button')[5].click()</script>"
    Path("clicked.html").write_text(Path("r.html").read_text(encoding="utf-8") + clicks, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    command = [chromium, *(f"--{flag}" for flag in flags.split()), "--disable-sync", f"--user-data-dir={tmp_path}/p"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run([*command, "--dump-dom", "clicked.html"], capture_output=True, check=True, timeout=120)
    page = Page(shown.stdout.decode())
    noise = [float(row[5]) for row in page.rows[1:-1]]
    assert noise == sorted(noise, reverse=True)
    assert (page.rows[1][0], page.rows[-1][0]) == ("7.tif", "cut.tif")
    assert b"<title>raw: anisotile report" in shown.stdout


def test_the_images_of_one_file_get_a_table(cli, noisy):
    with tifffile.TiffWriter("scenes.ome.tif") as tiff:
        for number, sigma in enumerate((80, 81, 200, 79)):
            tiff.write(noisy_scene(sigma, number), metadata={"Name": f"scene {number}"})
    for _ in range(2):
        cli("run", "scenes.ome.tif", "out.ome.tif", "--series", "all", "--report", "r.html")
        page = read("r.html")
        assert [row[:2] for row in page.rows[1:3]] == [["scene 2", "noisier"], ["scene 0", ""]]
        assert len(page.pictures("after")) == 4


@pytest.mark.parametrize(
    "arguments", [("faint.ome.tif", "out/{series}.npy", "--series", "all"), ("raw", "out/{name}.npy")], ids=str
)
def test_notices_that_differ_in_names_and_numbers_are_given_once(cli, noisy, arguments):
    os.mkdir("raw")
    with tifffile.TiffWriter("faint.ome.tif") as tiff:
        for number, sigma in enumerate((0.7, 0.96, 1.2)):
            pixels = np.rint(np.random.default_rng(number).normal(100, sigma, (96, 96))).astype(np.uint8)
            tiff.write(pixels, metadata={"Name": f"scene {number}", "PhysicalSizeX": 2, "PhysicalSizeY": 2})
            tifffile.imwrite(f"raw/{number}.ome.tif", pixels, metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 2})
    shown = cli("run", *arguments, "--report", "r.html").err
    assert (shown.count("grey levels"), shown.count("cannot hold")) == (1, 1)
    assert "4 more such notices were left out" in shown
    page = read("r.html").text
    listed = page[page.rindex("Notices") : page.index("For a methods section")]
    assert listed.count("grey levels") == 1
    assert "left out" not in listed
    assert len(set(re.findall(r"only about (\d\.\d+) grey levels", page))) == 3


def test_a_log_gets_no_line_of_progress_before_there_is_some(capsys, monkeypatch):
    monkeypatch.setattr(console, "_INTERVAL", 0)
    with console.progress() as progress:
        for done in range(3):
            progress(done, 2)
    assert capsys.readouterr().err == "1 of 2 tiles\n"


def test_the_typical_image_has_the_usual_channels_and_a_flag_lists_its_channels(cli, noisy):
    os.mkdir("raw")
    for number in range(4):
        tifffile.imwrite(f"raw/{number}.tif", noisy_scene(80 + number, number))
    tifffile.imwrite("raw/two.ome.tif", np.stack([noisy_scene(80), noisy_scene(80, 1)]), metadata={"axes": "CYX"})
    cli("run", "raw", "out/{name}.tif", "--set", "method=heat", "--set", "schedule.time=8", "--report", "r.html")
    flags = {row[0]: row[1] for row in read("r.html").rows[1:]}
    assert flags["two.ome.tif"].startswith("more than noise removed in channels 0, 1")
    for number in range(4):
        tifffile.imwrite(f"raw/{number}.tif", noisy_scene(80 + number, number)[: 96 - 8 * number])
    cli("run", "raw", "clean/{name}.tif", "--report", "r.html")
    assert "The noise was measured on a sample" in read("r.html").text


def test_it_says_what_the_blue_of_a_mask_is(cli, noisy):
    np.save("mask.npy", np.tri(128, dtype=np.uint8))
    cli("run", "in.tif", "out.tif", "--set", "image.mask=mask.npy", "--report", "r.html")
    assert "Blue is nodata, or masked." in read("r.html").text


def test_a_batch_of_containers_counts_its_files_and_names_its_images(cli, noisy):
    os.mkdir("raw")
    for name, last in (("a", noisy_scene(80, 1)), ("b", np.full((96, 96), 5, np.uint16))):
        with tifffile.TiffWriter(f"raw/{name}.ome.tif") as tiff:
            tiff.write(noisy_scene(80), metadata={"Name": "left"})
            tiff.write(last, metadata={"Name": "right"})
    shown = cli("run", "raw", "out/{name}.ome.tif", "--series", "all").out
    assert "Wrote 2 files" in shown
    assert f"In raw{os.sep}b.ome.tif, right: " in shown
    assert "2 already held the result" in cli("run", "raw", "out/{name}.ome.tif", "--series", "all").out


@pytest.mark.parametrize("roi", ["0,0,300,1", "0,0,300,2", "0,0,1,300"])
def test_a_region_may_be_a_single_line(cli, roi):
    np.save("in.npy", np.random.default_rng(0).normal(size=(300, 300)))
    cli("run", "in.npy", "out.npy", "--roi", roi, "--report", "r.html")
    assert read("r.html").pictures("after")[0].shape[:2] == tuple(map(int, roi.split(",")[2:]))


def test_removed_stripes_are_not_called_a_loss(cli):
    np.save("in.npy", noisy_scene(5) + np.random.default_rng(1).normal(0, 50, 96))
    Path("stripes.yaml").write_text("method: {name: destripe, along: y}")
    cli("run", "in.npy", "out.npy", "-c", "stripes.yaml", "--report", "r.html")
    assert "no test for lost spots" in read("r.html").text


def test_the_paragraph_names_the_version_that_made_the_output(cli):
    np.save("in.npy", noisy_scene(20))
    cli("run", "in.npy", "out.npy")
    record = Path("out.npy.json")
    record.write_text(record.read_text().replace(f'"{VERSION}"', '"0.2.9"'))
    cli("run", "in.npy", "out.npy", "--report", "r.html")
    assert "denoised with anisotile 0.2.9." in read("r.html").text
