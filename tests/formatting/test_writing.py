"""Every output replaces a file whole or not at all, and only a file of its own kind."""

import os
import resource
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxlife as jl
from jaxlife import cli
from jaxlife.cli.figures import image_of
from jaxlife.formatting.file_kinds import Kind
from jaxlife.formatting.writing import write_file
from jaxlife.storage.files import Writer

TESTS = Path(__file__).parents[1]


def result():
    return jl.load(TESTS / "storage" / "result-v1.npz")


OUTPUTS = {
    "fit": lambda path: jl.load(TESTS / "storage" / "fit-v1.npz").save(path),
    "result": lambda path: result().save(path),
    "csv": lambda path: result().to_csv(path),
    "latex": lambda path: result().to_latex(path),
    "table": lambda path: result().table().to_latex(path),
    **{
        kind.name: lambda path, kind=kind: write_file(path, image_of(Figure((1, 1)), kind), kind)
        for kind in (Kind.PNG, Kind.PDF, Kind.SVG)
    },
}
each_output = pytest.mark.parametrize("write", OUTPUTS.values(), ids=OUTPUTS)


@each_output
def test_a_full_disk_keeps_the_earlier_file(write, tmp_path):
    write(path := tmp_path / "output")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(ValueError, match="earlier file there is unchanged"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (60, limits[1]))
        try:
            write(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@each_output
def test_a_link_and_a_mode_are_kept(write, tmp_path):
    (link := tmp_path / "link").symlink_to(path := tmp_path / ("long" * 63))
    write(link)
    (plain := tmp_path / "plain").touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    os.utime(path, (0, 0))
    write(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640 and path.stat().st_mtime > 0


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_file_of_another_kind_is_spared(name, tmp_path):
    for other in OUTPUTS.keys() - ({"latex", "table"} if name in ("latex", "table") else {name}):
        OUTPUTS[other](tmp_path / other)
    (tmp_path / "lives.csv").write_text("Hours\n10\n20\n35\n")
    (tmp_path / "wide.csv").write_text("Hours\n10\n20\n35\n", "utf-16")
    (tmp_path / "paper.tex").write_text("\\documentclass{article}\n\\begin{tabular}{l}")
    (tmp_path / "script.py").write_text("import jaxlife")
    (tmp_path / "run.npz").write_bytes((TESTS / "simulation" / "checkpoint-v1.npz").read_bytes())
    np.savez(tmp_path / "own.npz", x=np.arange(3))
    for path in list(tmp_path.iterdir()):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="does not replace; give another path"):
            OUTPUTS[name](path)
        assert path.read_bytes() == before


def test_an_empty_file_or_a_placeholder_is_replaced(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "table.tex").write_text("% to come\n")
    assert result().to_csv(tmp_path / "empty") == (tmp_path / "empty").read_text()
    assert result().to_latex(tmp_path / "table.tex") == (tmp_path / "table.tex").read_text()


def test_threads_leave_one_whole_file(tmp_path):
    contents, path = [b"%PDF" + bytes([i]) * 10_000 * i for i in range(1, 5)], tmp_path / "plot"

    def write_and_read(content):
        write_file(path, content, Kind.PDF)
        return path.read_bytes()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 25)) <= set(contents)
    assert list(tmp_path.iterdir()) == [path]


def test_threads_that_save_are_not_refused_by_each_other(tmp_path):
    def save(size):
        Writer().save(tmp_path / "fit", Kind.FIT, {"padding": "x" * size})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, [10, 100_000] * 50))


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    (reader := threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)).start()
    text = result().to_csv(pipe)
    reader.join(30)
    assert received == [text] and pipe.is_fifo()


def test_standard_output_is_appended_to_in_order(tmp_path):
    code = "from jaxlife.formatting.writing import *; print(2); write_file('/dev/stdout', b'3\\n', Kind.CSV); print(4)"
    (log := tmp_path / "log").write_text("1\n")
    with open(log, "a") as output:
        subprocess.run([sys.executable, "-c", code], stdout=output, check=True)
    assert log.read_text() == "1\n2\n3\n4\n"


def test_a_path_that_cannot_be_written_is_explained(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    for path, reason in (
        (tmp_path, "a folder"),
        (tmp_path / "a" / "b", "No such"),
        (tmp_path / "loop", "links"),
        (3, "3"),
    ):
        with pytest.raises(ValueError, match=reason):
            result().to_csv(path)


@pytest.mark.parametrize(("flag", "name"), [("--report", "lives.html"), ("--plot", "lives.svg")])
def test_the_command_does_not_replace_its_input(flag, name, tmp_path, capsys):
    (data := tmp_path / "lives.csv").write_text("Hours\n10\n20\n35\n")
    (tmp_path / name).symlink_to(data)
    assert cli.main(["fit", str(data), flag, str(tmp_path / name)]) == 2
    assert "it is the input" in capsys.readouterr().err and data.read_text() == "Hours\n10\n20\n35\n"
