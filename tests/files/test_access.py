"""Reading under a root folder and a size limit."""

import gzip
import os

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.files.description import describe
from tests.files.writing import one_channel, smooth_map, write_map, write_sky_file, write_table

K, Q = (f"wmap_band_imap_r9_9yr_{band}_v5.fits" for band in "KQ")
OUTSIDE = "is outside the folder that may be read"


@pytest.fixture
def root(tmp_path):
    """A folder `data` with one map and some links, beside `data-private` with another map."""
    root, private = tmp_path / "data", tmp_path / "data-private"
    for folder, name in [(root, K), (private, Q)]:
        folder.mkdir()
        write_map(folder / name, smooth_map())
    (root / "link.fits").symlink_to(private / Q)
    (root / "door").symlink_to(private)
    (root / "loop").symlink_to(root / "loop")
    return root


WAYS_OUT = [
    f"../data-private/{Q}",
    "../data-private/absent.fits",
    f"../DATA-PRIVATE/{Q}",
    f"{{root}}-private/{Q}",
    f"door/{Q}",
    f"DOOR/{Q}",
    "link.fits",
    "LINK.FITS",
]


@pytest.mark.parametrize("way", WAYS_OUT)
def test_nothing_outside_the_root_is_read(root, way):
    way = way.format(root=root)
    for source in (way, [K, way]):
        with pytest.raises(ValueError, match=OUTSIDE):
            cx.load(source, root=root)
    windows = way.replace("/", "\\")
    for file, head in [(way, ""), (windows, ""), (K, f'mask = "{way}"')]:
        with pytest.raises(ValueError, match=OUTSIDE):
            describe(write_sky_file(root, [{"file": file}], head), root=root)


def test_without_a_root_links_are_followed(root):
    assert cx.load(root / "door" / Q).frequencies.tolist() == [40.7]


def test_a_folder_passes_over_its_links_out(root):
    obs = cx.load(".", root=root)
    assert obs.frequencies.tolist() == [22.8]
    assert "link out of the folder" in dict(obs.passed_over)["link.fits"]
    for folder in ("..", "door"):
        with pytest.raises(ValueError, match=OUTSIDE):
            cx.load(folder, root=root)
    with pytest.raises(ValueError, match=f"{OUTSIDE}|Cannot find"):
        cx.load("loop/../link.fits", root=root)


def test_links_and_dots_that_stay_inside_are_fine(root):
    (root / "sub").mkdir()
    (root / "sub" / K).symlink_to(root / K)
    (root.parent / "alias").symlink_to(root)
    assert cx.load(f"sub/../sub/{K}", root=root.parent / "alias").level == 4


def test_a_description_keeps_its_root_and_takes_a_new_one(root):
    sky = describe(K, root=root).edit(0, sigma=1)
    (root / K).unlink()
    (root / K).symlink_to(root / "link.fits")
    with pytest.raises(ValueError, match=OUTSIDE):
        cx.load(sky)
    with pytest.raises(ValueError, match=OUTSIDE):
        cx.load(describe(root / "door" / Q), root=root)


def test_a_pipe_is_not_waited_for(root):
    os.mkfifo(root / "pipe.fits")
    with pytest.raises(ValueError, match="not a regular file"):
        cx.load("pipe.fits", root=root)


def test_the_size_limit_counts_after_decompression(tmp_path):
    path = write_map(tmp_path / "map.fits.gz", np.zeros(12 * 64**2))
    assert path.stat().st_size < 10_000
    assert cx.load(one_channel(path), max_bytes=500_000).level == 6
    with pytest.raises(ValueError, match=r"map\.fits\.gz takes .* over the limit of 0\.1 MB"):
        describe(one_channel(path), max_bytes=100_000)

    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes()) + bytes(10**6)))
    with pytest.raises(ValueError, match="over the limit"):
        cx.load(one_channel(path), max_bytes=500_000)


def test_the_size_limit_counts_all_files_together(root):
    with pytest.raises(ValueError, match=r"This sky takes .* over the limit"):
        describe([root / K, root / "door" / Q], max_bytes=40_000)


def test_a_partial_file_counts_as_the_full_sky_that_it_needs(tmp_path):
    columns = {"PIXEL": np.arange(3, dtype="i4"), "T": np.ones(3)}
    with pytest.raises(ValueError, match=r"805\.3 MB when unpacked, over the limit"):
        describe(write_table(tmp_path / "map.fits", columns, NSIDE=4096), max_bytes=10**6)


@pytest.mark.parametrize("key", ["bandpass", "variance", "hits"])
def test_files_that_a_channel_names_stay_within_the_root(tmp_path, key):
    (root := tmp_path / "root").mkdir()
    write_map(tmp_path / "outside.fits", smooth_map(nside=1))
    sky = one_channel(write_map(root / "map.fits", smooth_map(nside=1)), **{key: "../outside.fits"})
    with pytest.raises(ValueError, match=OUTSIDE):
        cx.load(sky, root=root)
