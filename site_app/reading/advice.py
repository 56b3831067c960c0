"""Words for what to do about a fault in a file.

A steward can change the export and the mapping, but not the study, which all sites approve as it
is. So advice about one site's own file names the mapping. Where no mapping can help, it says what
to ask of the coordinator. Whoever holds one file with every site writes the study too.
"""

from collections.abc import Iterable

from site_app.reading.mapping import entry, toml_key, toml_text
from site_app.reading.reading import Reading
from study_protocol.plan.codes import EVERY_COLUMN


def either(reading: Reading, *, site: str, study: str) -> str:
    """Choose the advice for one `site`'s own file, or for whoever writes the `study`."""
    return study if reading.own is None else site


def change_study(reading: Reading, change: str) -> str:
    """Advise a `change` that only the study can make. The words can follow "or" in a sentence."""
    return either(reading, site=f"ask the coordinator to {change}", study=change)


def missing_codes(reading: Reading, column: str) -> str:
    """Name the place for a column's codes that mean missing."""
    own = f"`missing_values.{toml_key(column)}` in the mapping"
    return either(reading, site=own, study="`missing_values`")


def by_column(reading: Reading) -> str:
    """Advise giving a general code for missing by column, wherever it is now given."""
    change = "give `missing_values` by column"
    is_own = entry(reading.mapping.missing_values, EVERY_COLUMN)
    return f"{change} in the mapping" if is_own else change_study(reading, change)


def codes_table(column: str) -> str:
    """Name the mapping's table that recodes a column of the study."""
    return f"[codes.{toml_key(column)}] in the mapping"


def recode(column: str, meanings: Iterable[tuple[str, Iterable[str] | None]]) -> str:
    """Advise recoding a column, and list the study's codes for each of these `meanings`.

    >>> print(recode("arm", [("treated", ["1"]), ("control", ["0"])]))
    Recode yours under [codes.arm] in the mapping, to "1" for treated and "0" for control.
    """
    parts = [
        " or ".join(map(toml_text, listed[:12])) + (f" for {meaning}" if meaning else "")
        for meaning, codes in meanings
        if (listed := [*(codes or ())])
    ]
    return f"Recode yours under {codes_table(column)}, to {' and '.join(parts)}."
