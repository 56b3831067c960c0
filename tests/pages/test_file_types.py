"""Python takes files' types from Windows' registry, where other programs often change them."""

import mimetypes

import pytest

from veilsurv.pages.app import site_page


@pytest.mark.parametrize(
    ("name", "kind"),
    [("page.js", "text/javascript"), ("page.css", "text/css"), ("icon.svg", "image/svg+xml")],
)
def test_the_pages_own_files_keep_their_types(client, tmp_path, monkeypatch, name, kind):
    mimetypes.init()
    monkeypatch.setitem(mimetypes.types_map, name[name.index(".") :], "text/plain")
    page = client(site_page(tmp_path / "site"))
    assert page.http.get(f"{page.root}/static/{name}").headers["Content-Type"].startswith(kind)
