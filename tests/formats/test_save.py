"""What is saved loads as the same points, and a failed save changes nothing."""

import os
import stat

import pytest
import torch

import torchqmc as qmc

SOBOL = ["dnet", "sobol", "soboljk", "joe-kuo", "dakota-net-lsb", "dakota-net-msb"]
LATNET = ["latnet-dnet", "latnet-sobol", "latnet-soboljk"]
FAR = [0, 1, 2, 77, 2**39 + 5]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "generator.txt"


def reloaded(sampler, path, format, **options):
    qmc.save(sampler, path, format)
    told = format if format and format.startswith("dakota") else None
    return qmc.load(path, format=told, seed=sampler.seed, dtype=sampler.dtype, **options)


@pytest.mark.parametrize("format", [None, *SOBOL, *LATNET])
@pytest.mark.parametrize("dim", [2, 3, 60])
def test_sobol_round_trips_with_its_seed(path, format, dim):
    sampler = qmc.Sobol(dim, seed=5, dtype=torch.float64)
    loaded, first = reloaded(sampler, path, format), path.read_bytes()
    assert torch.equal(loaded.at(FAR), sampler.at(FAR))
    qmc.save(loaded, path, format)
    assert path.read_bytes() == first


@pytest.mark.parametrize("format", [None, "sobol", "soboljk", *LATNET])
def test_one_dimension(path, format):
    sampler = qmc.Sobol(1, seed=5)
    assert torch.equal(reloaded(sampler, path, format)(9), sampler(9))


@pytest.mark.parametrize("format", [None, *LATNET])
def test_interlaced_nets_keep_their_components(path, format):
    sampler = qmc.Sobol(2, interlace=3, scramble="owen", seed=5, dtype=torch.float64)
    assert torch.equal(reloaded(sampler, path, format, scramble="owen").at(FAR), sampler.at(FAR))


def test_a_format_with_no_factor_gets_the_merged_matrices(path):
    for sampler in (make(2, interlace=2, scramble=False) for make in (qmc.Sobol, qmc.Faure)):
        assert torch.equal(reloaded(sampler, path, "dnet", scramble=False)(99), sampler(99))


@pytest.mark.parametrize("format", [None, "latnet-lattice", "kuo", "dakota-lattice"])
def test_lattices_round_trip(path, format):
    sampler = qmc.Lattice(5, seed=5)
    loaded = reloaded(sampler, path, format)
    loaded.load_state_dict(sampler.state_dict())
    assert torch.equal(loaded.at(FAR), sampler.at(FAR))


def test_other_sets_round_trip(path):
    fixed = qmc.Lattice(2, generating_vector=[1, 12], size=101)
    for sampler in (fixed, qmc.Faure(5), qmc.Faure(2, base=257), qmc.Niederreiter(7)):
        loaded = reloaded(sampler, path, None)
        assert loaded.capacity == sampler.capacity
        assert torch.equal(loaded(101), sampler(101))


@pytest.mark.parametrize("format", ["plattice", "latnet-plattice", "dnet"])
def test_polynomial_lattices_round_trip(path, fixtures, format):
    sampler = qmc.load(fixtures / "formats/plattice.txt", dim=2, dtype=torch.float64)
    assert torch.equal(reloaded(sampler, path, format)(16), sampler(16))


@pytest.mark.parametrize(
    "name", ["dnet", "dakota-net-lsb", "dakota-net-msb", "soboljk", "plattice"]
)
def test_the_bytes_are_pinned(path, fixtures, name):
    source = fixtures / "formats" / f"{name}.txt"
    qmc.save(qmc.load(source, format=name), path, name)
    assert path.read_text() == source.read_text()


def test_refusals_leave_the_old_file(path):
    path.write_text("# soboljk\n2 2 1 1 3\n")
    refused = {
        "only lattices and digital nets": (qmc.Halton(2), None),
        "beneath a transform": (qmc.Uniform(qmc.Sobol(2), 0, 2), None),
        "must be a qmc.Sampler": (str(path), None),
        "format must be one of": (qmc.Sobol(2), "csv"),
        "cannot hold a lattice": (qmc.Lattice(2), "dnet"),
        "cannot hold a digital net": (qmc.Sobol(2), "kuo"),
        "cannot hold a net in base 3": (qmc.Faure(3), "dakota-net-lsb"),
        "cannot hold an interlaced net": (qmc.Sobol(2, interlace=2), "joe-kuo"),
        "not made from such polynomials": (qmc.Niederreiter(2), "sobol"),
        "polynomials of their own; use 'soboljk'": (qmc.load(path), "sobol"),
        "first rows are all zero": (qmc.DigitalNet([[[0], [1]]]), "dakota-net-msb"),
        "one dimension": (qmc.Sobol(1), "joe-kuo"),
    }
    for message, (sampler, format) in refused.items():
        with pytest.raises((TypeError, ValueError), match=message):
            qmc.save(sampler, path, format)
    assert path.read_text() == "# soboljk\n2 2 1 1 3\n"


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch, step):
    def fail(*_):
        raise OSError("no space left")

    path.write_text("old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="no space left"):
        qmc.save(qmc.Sobol(2), path)
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_links_and_modes_survive(path):
    path.write_text("old")
    path.chmod(0o640)
    link = path.with_name("link.txt")
    link.symlink_to(path)
    qmc.save(qmc.Sobol(2), link)
    assert link.is_symlink()
    assert (qmc.load(path).dim, stat.S_IMODE(path.stat().st_mode)) == (2, 0o640)


def test_a_path_that_is_no_file(path):
    with pytest.raises(OSError, match="is a folder"):
        qmc.save(qmc.Sobol(2), path.parent)
    with pytest.raises(FileNotFoundError, match=r"create it first.*generator\.txt"):
        qmc.save(qmc.Sobol(2), path.parent / "missing" / path.name)
