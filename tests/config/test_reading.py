"""A config reads as meant however it was saved, or the error names the line and the cause."""

import contextlib
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import anisotile
from anisotile import config
from anisotile.config.presets import presets, purpose
from anisotile.config.text import dump, parse

JOB = """\
# gentle, for 0.2 µm pixels
method: perona-malik
conductance:
  function: rational
  k: 20
schedule:
  iterations: 40
  dt: 0.2
"""
MEANT = {
    "method": "perona-malik",
    "conductance": {"function": "rational", "k": 20},
    "schedule": {"iterations": 40, "dt": 0.2},
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(content):
        (tmp_path / "job.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return anisotile.load_config("job.yaml")

    return load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(load, encoding, newline):
    assert load(JOB.replace("\n", newline).encode(encoding)) == MEANT


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ("  ", "\t"),
        ("  ", "\u00a0\u00a0"),
        (": ", ":\t"),
        (": ", ":\u00a0"),
        (": ", " :   "),
        ("\n", "  \t\n\n"),
        ("rational", "\u201crational\u201d"),
        ("rational", "' Lorentzian '"),
        ("rational", "'rational\u200b'"),
        ("20", '"\u200b20"'),
        ("perona-malik", "Perona_Malik"),
        ("perona-malik", "Perona\u2013Malik"),
        ("perona-malik", "{Name: PERONA MALIK}"),
        ("iterations", "ITERATIONS"),
        ("20", "\uff12\uff10"),
        ("0.2\n", "2e-1\n"),
        ("0.2\n", ".2  # safe\n"),
        ("40", "040"),
        ("40", "40.0"),
        ("20", '"20"'),
        ("schedule:\n  iterations: 40\n  dt", "schedule.iterations: 40\nschedule.dt"),
        ("  iterations: 40", "  <<: {iterations: 40, dt: 9}"),
        ("method:", "---\nnoise:\nmethod:"),
    ],
)
def test_ways_of_typing_it(load, plain, typed):
    assert load(JOB.replace(plain, typed)) == MEANT


@pytest.mark.parametrize(
    ("plain", "typed", "message"),
    [
        ("iterations", "iteratons", r"job.yaml:7: unknown key schedule.iteratons. Did you mean iterations\?"),
        ("  k: 20", "k: 20", r"job.yaml:5: unknown key k. Did you mean conductance.k\?"),
        ("  k: 20", "  k: 20\n  k: 9", "job.yaml:6: duplicate key k, first given at job.yaml:5"),
        ("  k: 20", "  k: 20\n  K: 9", "job.yaml:6: duplicate key conductance.k, first given at job.yaml:5"),
        ("  k: 20", "  k: 20\n  sigma: 9", "job.yaml:6: conductance.sigma and conductance.k exclude"),
        ("  dt:", "  time:", "job.yaml:8: schedule.time and schedule.iterations exclude"),
        ("0.2\n", "0,2\n", "job.yaml:8: schedule.dt is 0,2.*point, not a comma"),
        ("20", "{noise: 0,5}", "job.yaml:5: conductance.k .*point, not a comma"),
        ("40", "1 000", "job.yaml:7: .*no spaces"),
        ("40", "100001", "job.yaml:7: schedule.iterations is 100001, but must be .*100000"),
        ("40", "2.5", "whole number"),
        ("20", "-1", "job.yaml:5: conductance.k is -1, but must be auto, a number ≥ 0"),
        ("20", ".nan", "conductance.k is .nan"),
        ("20", "true", "conductance.k is true"),
        ("20", "{noise:2}", "space after the colon"),
        ("20", "{percentile: 200}", "percentile must be a number ≥ 0 and ≤ 100"),
        ("method", "image: {spacing: 1e200}\nmethod", "image.spacing is 1e200"),
        ("20", "[]", "conductance.k is"),
        ("20", "{nois: 1}", r"must be .*\{noise: x\}"),
        ("rational", "rationel", r"Did you mean rational\?"),
        ("perona-malik", "perona-malick", r"job.yaml:2: there is no method .*Did you mean perona-malik\?"),
        ("perona-malik", "heat", "job.yaml:4: conductance.function is not used by heat"),
        ("perona-malik", "{name: perona-malik, stencl: faces}", r"not an option of .*Did you mean stencil\?"),
        ("method", "noise: {gain: 2}\nmethod", "job.yaml:2: noise.gain describes poisson noise"),
        ("method", "stages: [heat]\nmethod", "job.yaml:3: method cannot stand beside stages"),
        ("method", "image: {axes: XYY}\nmethod", "image.axes is 'XYY'"),
        ("method", "execution: {memory: 4}\nmethod", "execution.memory is 4, .*such as 4GB"),
        ("  k: 20", "\tk: 20", "job.yaml:5: .*indented with tabs"),
        ("  k: 20", "  k:20", "space after it"),
        ("20", "!!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("20", '"C:\\maps"', "single quotes"),
        ("schedule:", "---\nschedule:", "job.yaml:6: a second YAML document"),
    ],
)
def test_mistakes_are_named(load, plain, typed, message):
    with pytest.raises(anisotile.Error, match=message) as caught:
        load(JOB.replace(plain, typed))
    assert isinstance(caught.value, ValueError)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 1_000_001, "1 MB"),
        ("[" * 50_000, "more than 20 deep"),
        (LAUGHS, "100,000 nodes"),
        ("a: &a [*a]", "no earlier anchor"),
        ("\x89PNG\0\0\0", "not a text file"),
    ],
    ids=["size", "depth", "nodes", "cycle", "binary"],
)
def test_limits(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(("text", "count"), [("4GB", 4e9), ("512MiB", 2**29), ("1.5 gb", 1.5e9), ("2G", 2e9)])
def test_memory_sizes(text, count):
    assert anisotile.load_config({"execution": {"memory": text}})["execution"]["memory"] == count


def test_text_stays_text(load, tmp_path):
    found = load("conductance: {map: 007}\nexecution: {cluster: {walltime: 01:00:00, cores: 4, queue: '1'}}")
    assert found["conductance"]["map"] == str(tmp_path / "007")
    assert found["execution"]["cluster"] == {"walltime": "01:00:00", "cores": 4, "queue": "1"}


@pytest.mark.parametrize("name", ["a\tb", "a,\u00a0b", "10:\u202f30", "a\u3000#1", "a\u200bb", "\u201ca\u201d", "a, "])
@pytest.mark.parametrize("quote", ["'", '"'])
def test_quoted_text_is_kept_exactly_amid_untidy_white_space(load, tmp_path, name, quote):
    quoted = quote + name + quote
    in_file = load(f"\u200b# Ann's\r\nconductance:\u00a0\r\n\tmap:\t&anchor {quoted}\u00a0# 5\" wide\r\n")
    overridden = config.load({}, [f"conductance.map={quoted}"]).plain()
    assert in_file["conductance"]["map"] == overridden["conductance"]["map"] == os.path.abspath(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_path_keeps_its_letters_in_any_encoding(load, tmp_path, encoding):
    name = "Gr\u00f6\u00dfe \u2013 5 \u00b5m.tif"
    assert load(f"conductance: {{map: '{name}'}}".encode(encoding))["conductance"]["map"] == str(tmp_path / name)


def test_a_map_is_relative_to_the_config(tmp_path):
    (tmp_path / "job.yaml").write_text("conductance: {map: masks/a.tif}")
    assert anisotile.load_config(tmp_path / "job.yaml")["conductance"]["map"] == str(tmp_path / "masks/a.tif")


@given(st.text(st.sampled_from("ab :,#\t'\"[{-\u00a0\u200b\u3000\u201cµ1."), min_size=1))
@settings(max_examples=100)
def test_printed_text_reads_back(text):
    assert parse(dump({"key": text}), "printed") == {"key": text}


@pytest.mark.parametrize("name", presets())
def test_presets_say_when_to_use_them_and_print_as_they_read(load, name):
    assert len(purpose(presets()[name])) > 30
    assert load(dump(anisotile.load_config(name))) == anisotile.load_config(name)


@given(
    st.integers(0, len(JOB)), st.integers(0, 9), st.text(st.sampled_from(" \t\n:,-[]{}&*!|>'\"#%@?.1k\x07"), max_size=4)
)
@settings(max_examples=300)
def test_damage_gives_a_config_or_our_error(tmp_path_factory, start, length, insert):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(JOB[:start] + insert + JOB[start + length :], encoding="utf-8")
    with contextlib.suppress(anisotile.Error):
        found = anisotile.load_config(path)
        assert anisotile.load_config(found) == found
