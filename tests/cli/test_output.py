"""Where results and notices go: logs that the shell opened, terminals and full disks."""

import os
import sys
from pathlib import Path

import pytest
from support.stores import as_csv, stores

import crucjax as cj
from crucjax.cli import main

pytestmark = [
    pytest.mark.xdist_group("tables"),
    pytest.mark.skipif(sys.platform != "linux", reason="the devices are those of Linux"),
]
SAVED = str(Path(__file__).parents[1] / "tables" / "data" / "version1.npz")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("new.csv").write_text(as_csv({"store": ["a\x1b[2J\x9b"], "price": [1], "promo": ["no"]}))


@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_a_stream_keeps_what_it_was_given_before(name):
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        assert main(["predict", SAVED, "new.csv", "-o", name.format(log.fileno())]) == 0
        log.write("later\n")
    lines = Path("log").read_text().split("\n")
    assert (lines[:2], lines[3:]) == (["earlier", "store,prediction"], ["later", ""])
    assert lines[2].startswith("a\x1b[2J\x9b,")


def test_standard_output_by_its_name_follows_what_was_printed(capfd):
    print("earlier")
    assert main(["predict", SAVED, "new.csv", "-o", "/dev/stdout"]) == 0
    assert capfd.readouterr().out.startswith("earlier\nstore,prediction\n")


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_terminal_gets_no_control_codes(monkeypatch, flags):
    screen, terminal = os.openpty()
    with open(terminal, "w") as stream, open(screen, "rb", 0) as shown:
        monkeypatch.setattr(sys, "stdout", stream)
        assert main(["predict", SAVED, "new.csv", *flags]) == 0
        text = ""
        while "[2J" not in text:
            text += shown.read(1_000).decode()
    assert "\x1b" not in text and "[2J\\x9b" in text


def test_a_failed_save_names_its_file():
    with pytest.raises(OSError, match="No space left on device: '/dev/full'"):
        cj.load(SAVED).save("/dev/full")


def test_a_notice_is_shown_once_and_a_saved_summary_keeps_it(capsys, monkeypatch):
    table = stores()
    Path("t.csv").write_text(as_csv(table | {"year": [2024] * len(table["store"])}), "utf-8")
    command = ["fit", "t.csv", "--group", "store", "--target", "sales", "--method", "individual"]
    assert main(command) == 0
    assert "".join(capsys.readouterr()).count("Left out the column 'year'") == 1
    with open("report", "w") as report, open("log", "w") as log, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", report)
        patch.setattr(sys, "stderr", log)
        assert main(command) == 0
    assert [Path(name).read_text().count("'year'") for name in ("report", "log")] == [1, 1]
