"""Whatever valid table is written, in whatever usual way, is read back as it was."""

import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxlife as jl

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
TIMES = st.one_of(st.integers(1, 10**6).map(float), st.floats(1e-9, 1e12))
NAMES = {
    "time": ["time", "Time (h)", "HOURS", "Cycles"],
    "event": ["event", "Status", "Failed"],
    "count": ["count", "Qty", "Frequency"],
    "entry": ["entry", "Entry age"],
}


@st.composite
def units(draw):
    failed = draw(st.booleans())
    time = draw(TIMES if failed else st.just(0.0) | TIMES)
    entry = time * draw(st.sampled_from([0, 0.25, 0.5]))
    return {"time": time, "event": failed, "count": draw(st.integers(1, 999)), "entry": entry}


@st.composite
def intervals(draw):
    lower = draw(st.just(0.0) | TIMES)
    upper = draw(st.sampled_from([np.inf, lower + draw(TIMES), lower or 1.0]))
    return lower, upper, draw(st.integers(1, 999))


@seeded
@given(st.lists(units(), min_size=1, max_size=8), st.data())
def test_a_table_of_times_is_read_back(rows, data):
    def choose(*options):
        return data.draw(st.sampled_from(options))

    roles = data.draw(st.permutations(["time", "event", *choose([], ["count"], ["entry"], ["count", "entry"])]))
    delimiter, mark = choose((",", "."), ("\t", "."), ("|", "."), (";", ","), ("\t", ","))
    codes = choose(("0", "1"), ("S", "F"), ("FALSE", "TRUE"), ("Suspended", "Failed"), ("no", "yes"))
    quote, newline = choose("", '"'), choose("\n", "\r\n", "\r")

    def cell(role, value):
        return codes[value] if role == "event" else repr(value).removesuffix(".0").replace(".", mark)

    lines = [[choose(*NAMES[role]) for role in roles], *([cell(role, row[role]) for role in roles] for row in rows)]
    text = newline.join(delimiter.join(quote + one + quote for one in line) for line in lines) + choose("", newline)
    content = text.encode(choose("utf-8", "utf-8-sig", "utf-16"))
    frame = jl.read_sample(io.BytesIO(content), decimal=mark).to_frame()
    assert_array_equal(frame[roles].to_numpy(float), pd.DataFrame(rows)[roles].to_numpy(float))


@seeded
@given(st.lists(intervals(), min_size=1, max_size=8))
def test_a_sample_of_intervals_survives_its_own_frame(rows):
    frame = jl.Sample.interval(*np.transpose(rows)).to_frame()
    for source in frame, frame.to_csv(index=False):
        assert_array_equal(jl.read_sample(source).to_frame(), rows)
