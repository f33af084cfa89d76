"""A damaged prior is refused, not used."""

import json
import struct

import numpy as np
import pytest
import safetensors.torch
from helpers import ROOT

import pgd
from pgd.storage.presets import PRETRAINED, shipped_priors


def damaged(source, target, name, pattern=b"\0", size=4096):
    content = bytearray(source.read_bytes())
    (length,) = struct.unpack_from("<Q", content)
    start, end = json.loads(content[8 : 8 + length])[name]["data_offsets"]
    size = min(size, end - start)
    content[8 + length + start : 8 + length + start + size] = (pattern * size)[:size]
    target.write_bytes(content)
    return target


def test_any_changed_tensor_or_description_fails_the_checksum(darcy, tmp_path):
    source = darcy / "run/prior.safetensors"
    for name in safetensors.torch.load_file(source):
        with pytest.raises(pgd.PgdError, match="damaged: its checksum"):
            pgd.load_prior(damaged(source, tmp_path / "p", name, b"\x3d", 2))
    (tmp_path / "p").write_bytes(source.read_bytes().replace(b'\\"high\\": 12.0', b'\\"high\\": 13.0'))
    with pytest.raises(pgd.PgdError, match="damaged: its checksum"):
        pgd.load_prior(tmp_path / "p")


@pytest.mark.parametrize("name", shipped_priors())
def test_a_shipped_prior_has_its_checksum_on_record(tmp_path, name):
    with pytest.raises(pgd.PgdError, match="damaged: its checksum"):
        pgd.load_prior(damaged(PRETRAINED / f"{name}.safetensors", tmp_path / "p", "network.stem.weight", size=8))


@pytest.mark.parametrize(
    ("name", "pattern", "cause"),
    [
        ("archive.modes", np.float32("nan").tobytes(), "not finite"),
        ("gaussian.tail_variance", np.float32(-1).tobytes(), "no variance can have"),
        ("gaussian.scale", b"\0", "no variance can have"),
        ("gaussian.basis_x", b"\0", "orthonormal"),
        ("archive.values", b"\0", "out of order"),
    ],
)
def test_an_older_prior_is_checked_for_impossible_values(tmp_path, name, pattern, cause):
    with pytest.raises(pgd.PgdError, match=cause):
        pgd.load_prior(damaged(ROOT / "tests/formats/2/train/prior.safetensors", tmp_path / "p", name, pattern))
