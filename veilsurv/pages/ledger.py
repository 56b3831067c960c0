"""Read, check and export the site's ledger."""

import pandas as pd
from flask import Blueprint, request, url_for
from werkzeug import Response

from site_app.custody.ledger import Entry
from study_protocol.base.errors import InputError
from study_protocol.base.files import file_label
from veilsurv.approval import ledger as words
from veilsurv.approval.ledger import LedgerText
from veilsurv.output.storage import to_csv
from veilsurv.pages.desk import desk
from veilsurv.pages.screens import action, download, go, show

pages = Blueprint("ledger", __name__, url_prefix="/ledger")
_COLUMNS = (
    *("study", "roster", "run", "to", "file", "bytes", "sha256", "delta", "rows", "data_cut"),
    *("deadline", "by", "account", "exposes", "accepted"),
)


@pages.get("")
def lines() -> Response:
    """List the ledger, or say why it cannot be trusted."""
    try:
        return show("ledger", ledger=LedgerText.of(desk().site), words=words, problems=())
    except InputError as error:
        return show("ledger", ledger=None, problems=error.problems)


@pages.get("/table")
def table() -> Response:
    """Offer the ledger for a spreadsheet."""
    found = LedgerText.of(site := desk().site)
    header = ["time", "what", "name", "epsilon", *_COLUMNS]
    rows = [
        [own.time, words.what(own), found.names[own.study], words.cost(own), *_cells(own)]
        for own in found.entries
    ]
    content = to_csv(pd.DataFrame(rows, columns=header, dtype=str), header)
    mark = b"\xef\xbb\xbf"  # without it, Excel misreads names that are not English
    return download(mark + content, f"ledger-{file_label(site.card.name)}.csv")


def _cells(entry: Entry) -> list[str]:
    values = (getattr(entry, key) for key in _COLUMNS)
    return ["; ".join(value) if isinstance(value, tuple) else str(value or "") for value in values]


@pages.get("/file")
def file() -> Response:
    """Offer the ledger's own file, with its signatures."""
    site = desk().site
    return download(site.ledger.path, f"ledger-{file_label(site.card.name)}.jsonl")


@action(pages, "/head", "Checking the ledger", ".lines")
def head() -> Response:
    """Check the ledger against a head that was kept elsewhere."""
    desk().site.ledger.check_head(request.form.get("head", ""))
    return go(url_for(".lines"), words.HEAD_HOLDS)


@action(pages, "/loss", "Recording the loss", ".lines")
def loss() -> Response:
    """Go on after lines were cut from the ledger's end."""
    if not request.form.get("sure"):
        raise InputError("First confirm that no copy has the lost lines.")
    return go(url_for(".lines"), words.record_loss(desk().site), kind="caution")
