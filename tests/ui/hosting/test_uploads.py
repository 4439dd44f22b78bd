import pytest
from playwright.sync_api import expect

from cmbexplorer.ui.hosting import uploads
from cmbexplorer.ui.hosting.uploads import Uploads, plain_name


def test_an_upload_ends_as_uploaded_and_can_be_removed(open_app, monkeypatch):
    monkeypatch.setattr(uploads, "CHUNK", 1000)
    app = open_app()
    store = app.open_tab("Data").uploads
    store.limit = 6000
    contents = {"<b>.txt": bytes(range(250)) * 12, "empty.txt": b"", "large.txt": bytes(4001)}
    files = [{"name": name, "mimeType": "", "buffer": data} for name, data in contents.items()]
    app.page.locator("input[type=file]").set_input_files(files)
    lines = app.page.get_by_label("Uploads").get_by_role("listitem")
    expect(lines).to_have_text(["<b>.txtUploaded×", "empty.txtUploaded×", "large.txtRefused×"])
    assert [path.read_bytes() for path in store.paths] == [contents["<b>.txt"], b""]
    assert not store.arriving
    app.press("Remove <b>.txt")
    app.until(lambda: [path.name for path in store.folder.iterdir()] == ["empty.txt"])


def test_chunks_may_come_in_any_order_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(uploads, "CHUNK", 4)
    store = Uploads(limit=12)
    store.receive("a", 3, 3, b"89")
    store.receive("a", 1, 3, b"0123")
    assert (store.paths, store.arriving) == ([], {"a": 2 / 3})
    store.receive("a", 2, 3, b"4567")
    with pytest.raises(ValueError, match=r"b was refused: a page may upload .* in all"):
        store.receive("b", 1, 1, b"abc")
    assert [path.read_bytes() for path in store.folder.iterdir()] == [b"0123456789"]
    store.close()
    assert not store.folder.exists()


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ("../../x.fits", "x.fits"),
        ("C:\\maps\\Größe.fits", "Größe.fits"),
        ("..", "_"),
        ("nul", "_nul"),
    ],
)
def test_an_uploads_name_stays_in_its_folder(sent, kept):
    assert plain_name(sent) == kept
