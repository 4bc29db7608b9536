"""Each release's pixels stay the same, and what it stored still opens, repeats and resumes.

A failure here is a fault in the product. Do not record the digests again to mend it. No test may expect an `auto` of
the trained method to measure what a release measured: those numbers come only from the stored configs and work.
"""

import functools
import json
import os
from pathlib import Path

import pytest

import anisotile
from anisotile.cli import main
from tests.release import cases


def each(names_in):
    """Gives a test every `release`, with every `name` that the function finds in it."""
    pairs = [(release, name) for release in cases.RELEASES.values() for name in names_in(release)]
    return pytest.mark.parametrize(("release", "name"), pairs, ids=[f"{one.version}-{name}" for one, name in pairs])


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Gives the folder of a version's archive, for tests that only read."""

    @functools.cache
    def folder_of(version):
        cases.unpack(folder := tmp_path_factory.mktemp("release"), version)
        return folder

    return folder_of


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    cases.unpack(tmp_path, release.version)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    def call(*arguments):
        status = main([*arguments, "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out)

    return call


def contents(name):
    outputs = list(Path().glob(name.format(series="*")))
    assert outputs
    return {path: path.read_bytes() for one in outputs for path in (one, *one.rglob("*")) if path.is_file()}


def record_of(command, output, image):
    """An image's own record. That of a container has the config as it was given, with every `auto`."""
    place = [output.format(series=image)] if "{series}" in output else [output, "--series", image]
    return command("info", *place)["record"]


@each(lambda release: release.pinned["arrays"])
def test_the_pixels_of_every_method_and_preset(release, name, inputs):
    config, array = name.split(", ")
    assert cases.array_digest(release.configs[config], array, inputs(release.version)) == release.pinned["arrays"][name]


@each(lambda release: release.literal | release.resolved)
def test_the_pixels_of_a_config_with_nothing_to_measure(release, name, inputs):
    pinned = release.pinned["configs"][name]
    assert cases.config_digest(pinned["config"], pinned["input"], inputs(release.version)) == pinned["digest"]


@pytest.mark.usefixtures("stored")
@each(lambda release: release.outputs)
def test_an_output_is_recognised_and_its_config_gives_it_again(release, name):
    source, config = release.outputs[name]
    before = contents(name)
    assert anisotile.run(source, name, config)["tiles_computed"] == 0
    assert contents(name) == before
    anisotile.run(source, f"again-{name}", config)
    assert cases.file_digest(f"again-{name}") == release.pinned["files"][name]


@pytest.mark.usefixtures("stored")
@each(lambda release: [*release.outputs, *(f"{name}.tif" for name in release.commands)])
def test_an_output_opens_and_its_record_repeats_the_run(release, name, command):
    record = command("info", name)["record"]
    assert (record["format"], record["versions"]["anisotile"]) == (release.record_format, release.version)
    source = record["input"]["name"]
    assert command("verify", name, "--input", source)["ok"]
    command("run", source, f"again-{name}", "-c", name)
    assert cases.file_digest(f"again-{name}") == release.pinned["files"][name]
    command("run", name, "copy.npy", "-c", "gaussian-blur", "--strength", "0")
    assert cases.file_digest("copy.npy") == release.pinned["files"][name]


@pytest.mark.usefixtures("stored")
@each(lambda release: release.unfinished)
def test_an_interrupted_run_resumes(release, name):
    source, config, share = release.unfinished[name]
    summary = anisotile.run(source, name, config)
    assert summary["tiles_computed"] > 0
    assert summary["tiles_reused"] >= share * (summary["tiles_reused"] + summary["tiles_computed"])
    assert cases.file_digest(name) == release.pinned["files"][name]
    assert not os.path.exists(f"{name}.anisotile-work")


@pytest.mark.usefixtures("stored")
@each(lambda release: [*(f"{name}.tif" for name in release.commands), *release.containers])
def test_the_same_command_leaves_a_finished_output(release, name, command):
    same = release.containers.get(name) or release.commands[name.removesuffix(".tif")]
    before = contents(name)
    assert command(*same.arguments(name))["tiles_computed"] == 0
    assert contents(name) == before


@pytest.mark.usefixtures("stored")
@each(lambda release: release.commands)
def test_the_same_command_resumes_with_the_settings_that_it_had(release, name, command):
    output, files = f"{name}-unfinished.tif", release.pinned["files"]
    summary = command(*release.commands[name].arguments(output))
    assert summary["tiles_reused"] > 0
    # Those of 0.1.0 were stopped with every tile stored, before the file was assembled.
    assert summary["tiles_computed"] > 0 or release.version == "0.1.0"
    assert cases.file_digest(output) == files[f"{name}.tif"] == files[output]
    assert not os.path.exists(f"{output}.anisotile-work")


@pytest.mark.usefixtures("stored")
@each(lambda release: release.containers)
def test_a_container_opens_and_each_images_record_repeats_its_run(release, name, command):
    source, images = release.containers[name].source, release.containers[name].images
    for output in {name.format(series=image) for image in images}:
        assert command("verify", output, "--input", source)["ok"]
    for number, image in enumerate(images):
        record = record_of(command, name, image)
        assert (record["format"], record["versions"]["anisotile"]) == (release.record_format, release.version)
        anisotile.run(source, f"again-{number}.npy", record["config"])
        assert cases.file_digest(f"again-{number}.npy") == release.pinned["files"][name][image]


@pytest.mark.usefixtures("stored")
@each(lambda release: release.unfinished_containers)
def test_the_same_command_resumes_a_container_with_the_weights_that_it_had(release, name, command):
    finished, _ = release.unfinished_containers[name]
    same = release.containers[finished]
    summaries = {one["series"]: one for one in command(*same.arguments(name))["files"]}
    for image, state in release.pinned["progress"][name].items():
        assert record_of(command, name, image)["config"]["method"]["weights"] == "general-1"
        assert (summaries[image]["tiles_computed"] == 0) == (state == "finished")
        # The others are measured anew, and a later version may find other numbers.
        if state != "not begun":
            assert summaries[image]["tiles_reused"] > 0
            assert cases.file_digest(name, image) == release.pinned["files"][finished][image]
    assert command("verify", name, "--input", same.source)["ok"]
    assert not os.path.exists(f"{name}.anisotile-work")
    assert command(*same.arguments(name))["tiles_computed"] == 0
