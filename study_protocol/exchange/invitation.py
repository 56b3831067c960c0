"""Read and write the invitation, which a coordinator sends to every site for approval."""

import re
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import AfterValidator, AwareDatetime, Field, model_validator

from study_protocol.base.errors import InputError, StudyError
from study_protocol.base.files import read_settings
from study_protocol.base.limits import MAX_SOURCES
from study_protocol.base.records import Name, Record
from study_protocol.exchange.roster import Agreement, Card
from study_protocol.exchange.wire import PROTOCOL_VERSION
from study_protocol.plan.study import Study

_ADDRESS = re.compile(r"(\[[0-9a-fA-F:]+\]|[A-Za-z0-9][A-Za-z0-9.-]{0,252}):([0-9]{1,5})")


def split_address(address: str) -> tuple[str, int]:
    """Split "host:port" into the host and the port."""
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match[2]) < 2**16:
        raise InputError(f"{address!r:.80} is not an address such as trial.example.org:9443.")
    return match[1].strip("[]"), int(match[2])


def _address(address: str) -> str:
    if address:
        split_address(address)
    return address


def _plausible(deadline: datetime) -> datetime:
    if not 2000 <= deadline.year < 9000:
        raise ValueError("expected a year from 2000 to 8999")
    return deadline


Sources = Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_SOURCES)]


class Invitation(Record):
    """An invitation holds the study, the roster, and how to reach and recognise the coordinator.

    `address` and `ca_certificate` are empty for a study that is only exchanged as files.
    `coordinator_key` is the public identity that signs and receives those files.

    After the `deadline`, a site sends nothing but its signature of a result. `earlier_sums` has
    the sources of each sum without noise that the study has had, by the coordinator's word, so
    that a site that joins can tell what the new sum would show of it.
    """

    format_version: Literal[1, 2, 3] = 3
    protocol_version: int = PROTOCOL_VERSION
    address: Annotated[str, AfterValidator(_address)] = ""
    ca_certificate: str = ""
    coordinator_key: Annotated[str, Field(pattern=r"^([0-9a-f]{128})?$")] = ""
    deadline: Annotated[AwareDatetime, AfterValidator(_plausible)] | None = None
    earlier_sums: tuple[Sources, ...] = Field((), max_length=100)
    study: dict[str, Any]
    sites: tuple[Card, ...] = Field(max_length=MAX_SOURCES + 1)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.address) != bool(self.ca_certificate):
            raise ValueError("Give both `address` and `ca_certificate`, or neither.")
        return self

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read an invitation from its TOML file."""
        return read_settings(path, cls)

    def agreement(self) -> Agreement:
        """Validate the study and the roster, and raise unless they can run across machines."""
        if self.protocol_version > PROTOCOL_VERSION:
            raise InputError(
                f"The invitation is for protocol version {self.protocol_version} and this veilsurv "
                f"speaks version {PROTOCOL_VERSION}. Install the same veilsurv everywhere."
            )
        study = Study(**self.study)
        if study.comparators:
            raise StudyError(
                f"The methods {', '.join(study.comparators)} need pooled rows, so they cannot run "
                "across machines. Remove them from `methods`."
            )
        return Agreement(study, self.sites)

    def text(self) -> str:
        """Return the content of the invitation's TOML file."""
        fields = self.model_dump(mode="json").items()
        keys = {key: value for key, value in fields if value not in ("", None, [])}
        return tomli_w.dumps(keys, multiline_strings=True)
