"""Seeded property tests of the parsers."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchqmc as qmc
from torchqmc._formats.readers import READERS

seeded = settings(max_examples=150, derandomize=True, database=None, deadline=None)
formats = st.sampled_from(list(READERS))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("formats") / "file.txt"


@st.composite
def nets(draw):
    base = draw(st.sampled_from([2, 2, 3, 7, 257]))
    factor = draw(st.integers(1, 3)) if base == 2 else 1
    rows, columns = draw(st.integers(1, 64 if base == 2 else 6)), draw(st.integers(1, 6))
    shape = (draw(st.integers(1, 4)) * factor, rows, columns)
    digits = np.random.default_rng(draw(st.integers(0, 99))).integers(base, size=shape)
    return qmc.DigitalNet(digits, base=base, interlace=factor, scramble=False, dtype=torch.float64)


@seeded
@given(nets(), st.sampled_from([None, "dnet", "latnet-dnet", "dakota-net-lsb"]))
def test_any_net_round_trips(path, net, format):
    format = format if net.base == 2 else None
    qmc.save(net, path, format)
    told = format if format == "dakota-net-lsb" else None
    loaded = qmc.load(path, format=told, scramble=False, dtype=torch.float64)
    assert (loaded.dim, loaded.capacity, loaded.base) == (net.dim, net.capacity, net.base)
    indices = [net.base**k for k in range(6) if net.base**k < net.capacity]
    assert torch.equal(loaded.at(indices), net.at(indices))


@seeded
@given(st.data(), st.integers(2, 2**40), st.sampled_from(["lattice", "latnet-lattice"]))
def test_any_lattice_round_trips(path, data, size, format):
    vector = data.draw(st.lists(st.integers(1, size - 1), min_size=1, max_size=5))
    qmc.save(qmc.Lattice(len(vector), generating_vector=vector, size=size), path, format)
    loaded = qmc.load(path)
    assert (loaded.generating_vector.tolist(), loaded.capacity) == (vector, size)


def load_or_name_a_line(path, data, format):
    path.write_bytes(data)
    try:
        sampler = qmc.load(path, format=format, seed=0)
    except ValueError as error:
        line = int(re.match(rf"{re.escape(str(path))}, line (\d+): ", str(error))[1])
        assert 1 <= line <= 1 + data.count(b"\n") + data.count(b"\r")
        return None
    x = sampler(1)
    assert ((x > 0) & (x < 1)).all()
    return sampler


@seeded
@given(st.binary(max_size=40) | st.text(max_size=40).map(str.encode), st.none() | formats)
def test_any_bytes_load_or_name_a_line(path, data, format):
    load_or_name_a_line(path, data, format)


@settings(seeded, max_examples=600)
@given(st.data(), formats, st.booleans())
def test_any_edit_loads_or_names_a_line(path, fixtures, data, name, told):
    tokens = re.split(r"(\s)", (fixtures / "formats" / f"{name}.txt").read_text())
    words = st.integers(0, 9) | st.integers(0, 2**70) | st.sampled_from(["", "\n", "#", "x", "1e9"])
    for _ in range(data.draw(st.integers(1, 3))):
        tokens[data.draw(st.integers(0, len(tokens) - 1))] = str(data.draw(words))
    load_or_name_a_line(path, "".join(tokens).encode(), name if told else None)


@pytest.mark.parametrize("name", [name for name in READERS if not re.search("kuo|dakota", name)])
def test_a_file_that_states_its_size_cannot_lose_lines(path, fixtures, name):
    lines = (fixtures / "formats" / f"{name}.txt").read_bytes().splitlines(keepends=True)
    for count in range(len(lines)):
        assert load_or_name_a_line(path, b"".join(lines[:count]), None) is None, count
