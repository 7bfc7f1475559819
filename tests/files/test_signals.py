"""Tables of text, as people and programs save them."""

import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._files import delimited

pytestmark = pytest.mark.filterwarnings("error")
ROWS = np.array([[0, 1.5, -2], [0.5, 1250.25, 3e-4], [1.25, -0.125, 7], [2, 4, 8]])
CLEAN = "time,pitch,gain\n0,1.5,-2\n0.5,1250.25,3e-4\n1.25,-0.125,7\n2,4,8\n"
HEADER, *LINES = CLEAN.splitlines()
BODY = "\n".join(LINES) + "\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAMED = {
    "clean": CLEAN,
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac, no last line end": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned, with units": "  time [s]   pitch (deg)  gain\n" + BODY.replace(",", "    "),
    "decimal commas": "sep=;\n" + GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": "\n".join(
        '"' + x.replace(";", '","') + '"' for x in GERMAN.splitlines()
    ),
    "thousands": GERMAN.replace("1250", "1.250"),
    "thousands by a space, and a minus": GERMAN.replace("1250", "1\u00a0250").replace("-", "−"),
    "quoted thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "Fortran": CLEAN.replace("3e-4", "0.3D-03"),
    "title": "Flight 12, run 3,,\nSample rate,100,\n,,\n" + CLEAN,
    "comments": "# 1, 2, 3\n" + CLEAN.replace("1.25,", "% staging\n\n1.25,") + "// end\n",
    "fenced": "```csv\n#NOTE: run 3\n" + CLEAN + "```\n",
    "a unit of 1": HEADER + "\ns,rad,1\n" + BODY,
    "savetxt": "# " + CLEAN.replace(",", " "),
    "units below": HEADER + "\ns,°,1/s\n" + BODY,
    "capitals and units": "Time (s),PITCH [°],Gain/Hz\n" + BODY,
    "index": "," + HEADER + "\n" + "".join(f"{i},{x}\n" for i, x in enumerate(LINES)),
    "margins and notes": f",{HEADER},note,\n" + "".join(f',{x},"a, b",\n' for x in LINES),
    "joined": CLEAN.replace("1.25,", f"{HEADER}\n{LINES[1]}\n1.25,"),
    "newest first": "\n".join([HEADER, *LINES[::-1]]),
    "time last": "pitch,gain,t\n" + "".join(f"{b},{c},{a}\n" for a, b, c in ROWS),
}


def read(tmp_path, content, *arguments, **options):
    (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
    return tr.io.signal(tmp_path / "f", *arguments, **options)


def assert_clean(signal, columns=slice(1, None)):
    np.testing.assert_array_equal(signal.ts, ROWS[:, 0])
    np.testing.assert_array_equal(
        signal.coefficients, tr.interpolate(ROWS[:, 0], ROWS[:, columns]).coefficients
    )


@pytest.mark.parametrize("name", NAMED)
def test_each_form_gives_the_same_signal(tmp_path, name):
    assert_clean(read(tmp_path, NAMED[name]))
    assert_clean(read(tmp_path, NAMED[name], columns=["gain", "Pitch"]), [2, 1])


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    assert_clean(read(tmp_path, NAMED["capitals and units"].encode(encoding), "time", "pitch"), 1)


def test_options(tmp_path):
    assert_clean(read(tmp_path, BODY, columns=-1), 2)
    assert read(tmp_path, CLEAN, kind="hold")(0.7).tolist() == [1250.25, 3e-4]
    for decimal, value in ((",", 1.234), (".", 1234)):
        assert (
            read(tmp_path, "0;1,234\n1;1,234\n", columns=1, kind="hold", decimal=decimal)(0.5)
            == value
        )
    for header in ("time [ms],x", "time_ms,x", "time,x\nms,m"):
        with pytest.warns(UserWarning, match="in ms"):
            read(tmp_path, header + "\n0,1\n1,2")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "None of its first"),
        (HEADER + "\n0,1,2", {}, "only one row"),
        (b"PK\x03\x04", {}, "workbook"),
        (CLEAN.encode("utf-16")[:-1], {}, "cut short"),
        (CLEAN[:-3], {}, "Line 5 is empty in `gain`"),
        (CLEAN.replace("7", "NaN"), {}, "Line 4 has `NaN` in `gain`"),
        (CLEAN.replace("-0.125", "#DIV/0!"), {}, "Line 4 has `#DIV/0!` in `pitch`"),
        (CLEAN.replace("1.25,", "#DIV/0!,"), {}, "Line 4 has `#DIV/0!` in `time`"),
        (GERMAN.replace("1,25;", '"#NV";'), {}, "Line 4 has `#NV` in `time`"),
        ("t,x\n#N/A,2\n1,3\n2,4", {}, "Line 2 has a value, but no time"),
        (CLEAN.replace("1.5,-2", "?,?"), {}, "Line 2 has a time"),
        (CLEAN.replace("-0.125", "-0,125"), {}, "Line 4 has 4 cells"),
        (CLEAN.replace(".", ","), {}, "header in line 1 has 3 names|has 4 cells"),
        (CLEAN + "Total,1,2\n", {}, "Line 6 has `Total` in `time`"),
        (CLEAN.replace("1.25,", "0.25,"), {}, "line 4 has 0.25 after 0.5"),
        (GERMAN.replace("1,25;", "1.25;"), {}, "different decimal marks"),
        ("0;1,234\n1;2,345\n", {}, "Line 1 has `1,234`.*`decimal"),
        ("t,time,x\n" + BODY, {}, "may be the time"),
        ("t,x,X\n" + BODY, {"columns": "x [m]"}, r"columns \[1, 2\]"),
        (CLEAN, {"columns": "yaw"}, r"no column `yaw`.*'pitch'"),
        (CLEAN, {"time": 3}, "no column 3"),
        ("time,x,y\n12:00:00,1,2\n12:00:01,2,3", {}, "Line 2 has `12:00:00` in `time`"),
        pytest.param("0,1\n" * 200_001, {}, "Too many rows", id="long"),
    ],
)
def test_what_is_wrong_or_open_is_named(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_a_large_file_is_not_opened(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="Too many bytes"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize("name", ["clean", "decimal commas", "units below", "margins and notes"])
def test_a_file_that_is_cut_or_altered_never_moves_a_number_in_silence(tmp_path, name):
    """Whatever is read has the right columns, and is wrong in the touched row at most."""
    text, rng, accepted = NAMED[name], np.random.default_rng(0), 0
    first = text.index("\n0") if "\n0" in text else text.index("\n,0")
    cut = [text[:end] for end in range(text.index("-0"), len(text))]
    places = rng.integers(first + 1, len(text), 150)
    for content in cut + [text[:i] + rng.choice([*"x;,.\0 ", ""]) + text[i + 1 :] for i in places]:
        try:
            signal = read(tmp_path, content, kind="hold")
        except ValueError as error:
            assert "ine " in str(error) or "one row" in str(error)
            continue
        rows, accepted = np.c_[signal.ts[:-1], signal.coefficients[:, 0]], accepted + 1
        assert rows.shape[1] == 3 and sum(row not in ROWS.tolist() for row in rows.tolist()) <= 1
    assert accepted
