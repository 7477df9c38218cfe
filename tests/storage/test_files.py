"""A damaged or forged file is refused quickly, and never opens with other numbers."""

import copy
import io
import json
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxlife as jl
from jaxlife.numerics.archives import read_archive

HERE = Path(__file__).parent


def damaged_copies(whole):
    """At random places, and at each byte of the last record and the checksum."""
    rng = np.random.default_rng(0)
    for place in [*rng.integers(len(whole), size=200), *range(len(whole) - 90, len(whole))]:
        yield whole[:place] + bytes([whole[place] ^ 1 << rng.integers(8)]) + whole[place + 1 :]
        yield whole[:place]
    yield whole + b"\0"


@pytest.mark.parametrize("name", ["fit-v1.npz", "result-v1.npz"])
def test_any_flipped_bit_or_cut_is_noticed(name, tmp_path):
    jl.load(HERE / name).save(path := tmp_path / name)
    whole = path.read_bytes()
    for content in damaged_copies(whole):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            jl.load(path)


def test_a_file_without_a_checksum_is_refused_or_has_its_own_numbers(tmp_path):
    whole, path = (HERE / "fit-v1.npz").read_bytes(), tmp_path / "fit"
    with np.load(HERE / "fit-v1.npz") as archive:
        expected = dict(archive)
    header = json.loads(expected.pop("header").tobytes())
    for content in damaged_copies(whole):
        path.write_bytes(content)
        try:
            found = read_archive(path)
            if found[1].keys() != expected.keys():
                jl.load(path)
        except ValueError:
            continue
        np.testing.assert_equal(found, (header, expected))


def npy(shape, data=b"", descr="<f8"):
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"descr": descr, "fortran_order": False, "shape": shape})
    return file.getvalue() + data


@pytest.mark.parametrize(
    ("member", "compression", "reason"),
    [
        (npy((10**6,), bytes(8 * 10**6)), zipfile.ZIP_DEFLATED, "compressed"),
        (npy((10**11,), bytes(8)), zipfile.ZIP_STORED, "does not hold the numbers"),
        (npy((1,), bytes(16)), zipfile.ZIP_STORED, "does not hold the numbers"),
        (npy((1,), bytes(8), "|O"), zipfile.ZIP_STORED, "does not hold the numbers"),
        (npy((10**6, 10**6, 0)), zipfile.ZIP_STORED, "is empty, but claims"),
    ],
    ids=["compressed", "too long", "too short", "pickled", "empty"],
)
def test_a_member_cannot_claim_more_than_the_file_has(member, compression, reason, tmp_path):
    with zipfile.ZipFile(path := shutil.copy(HERE / "fit-v1.npz", tmp_path), "a") as archive:
        archive.writestr("extra.npy", member, compression)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=reason):
            jl.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_what_has_no_end_is_not_read(tmp_path):
    with open(path := shutil.copy(HERE / "fit-v1.npz", tmp_path), "ab") as file:
        file.truncate(3 * 10**9)  # a hole, which takes no space
    with pytest.raises(ValueError, match="over 2 GB"):
        jl.load(path)
    with pytest.raises(ValueError, match="not a regular file"):
        jl.load("/dev/zero")


def forged(name, path, place, value):
    header, arrays = read_archive(HERE / name)
    part = header
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = copy.deepcopy(value)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return path


MANY_PARTS = [[{"label": i}, {"built_in": "Weibull"}] for i in range(10_000)]
HUGE_SCHEME = {"built_in": "Complete", "arguments": {"n": {"value": 10**12}}}


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("fit-v1.npz", ["sample", "n_exact"], 10**12),
        ("fit-v1.npz", ["sample", "scheme"], HUGE_SCHEME),
        ("fit-v1.npz", ["sample", "covariates"], [["again", {"array": "a1"}]]),
        ("fit-v1.npz", ["free"], ["rate"] * 1000),
        ("fit-v1.npz", ["dist", "family"], {"construction": "mixture", "arguments": [MANY_PARTS, []]}),
        ("fit-v1.npz", ["dist", "family"], {"built_in": "__class__"}),
        ("fit-v1.npz", ["dist", "family"], {"construction": "eval", "arguments": [{"label": "1"}]}),
        ("fit-v1.npz", ["sample", "scheme"], {"built_in": "__loader__", "arguments": {}}),
        ("result-v1.npz", ["cells", 0, "replications"], 2),
        ("result-v1.npz", ["cells", 0, "estimators"], ["a", "b", "c"]),
        ("result-v1.npz", ["cells", 0, "measures", 0, "quantity"], 10**12),
        ("result-v1.npz", ["cells"], []),
        ("result-v1.npz", ["dtype"], "V999999999"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_header_that_contradicts_its_file_is_refused(name, place, value, tmp_path):
    with pytest.raises(ValueError, match="is damaged"):
        jl.load(forged(name, tmp_path / name, place, value))


def test_a_result_does_not_draw_a_sample_of_any_size_that_it_claims(tmp_path):
    result = jl.load(forged("result-v1.npz", tmp_path / "result.npz", ["cells", 0, "scheme"], HUGE_SCHEME))
    with pytest.raises(ValueError, match="over 10,000,000 rows"):
        result.sample(0)


def test_the_label_of_a_part_is_not_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = [[{"label": label}, {"built_in": "Exponential"}] for label in ("a", "b=open('ran', 'w'), c")]
    with pytest.raises(ValueError, match="has the parameters"):
        jl.load(
            forged("fit-v1.npz", "fit.npz", ["dist", "family"], {"construction": "competing", "arguments": [parts, []]})
        )
    assert not Path("ran").exists()
