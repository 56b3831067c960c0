"""Edit the site's policy. The form is made from the policy's own keys and their descriptions."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from flask import Blueprint, request, url_for
from werkzeug import Response

from site_app.custody.editing import change_settings, edition
from site_app.custody.policy import Policy
from study_protocol.base.errors import InputError
from veilsurv.pages.desk import desk
from veilsurv.pages.screens import action, go, show

pages = Blueprint("policy", __name__)
_GROUPS = {
    "How small is too small": {
        "min_sources": "Fewest sources",
        "min_rows": "Fewest rows",
        "min_events": "Fewest events",
        "min_cell": "Fewest people in a cell",
        "min_effective_size": "Fewest effective rows",
        "min_difference": "Fewest people between two analyses",
        "block_when_withheld": "Block a sum that this site keeps out of",
    },
    "What a study may ask for": {
        "allow_description": "A description of the participants",
        "allow_survey": "A survey",
        "allow_named_description": "Either, with this site named",
        "allow_overall": "This site's own estimates",
        "allow_publish_weights": "This site's weights",
        "allow_cv": "Cross-validation",
        "allowed_columns": "Only these columns, one on a line",
        "max_parameters_per_row": "Most columns for each row",
        "max_times": "Most reporting times",
        "min_time_gap": "Least gap between times",
    },
    "Differential privacy": {
        "require_privacy": "Require it",
        "max_epsilon": "Largest epsilon",
        "max_delta": "Largest delta",
        "epsilon_budget": "Budget of epsilon",
        "delta_budget": "Budget of delta",
    },
    "Other rules": {"max_key_days": "Days to keep a key share"},
}
_TITLES = {key: title for group in _GROUPS.values() for key, title in group.items()}
_RULES = {
    key: field for key, field in Policy.model_fields.items() if field.description and key != "data"
}


@dataclass(frozen=True)
class Rule:
    """One key of the policy. Its `value` and `default` are as a field holds them."""

    key: str
    title: str
    about: str
    value: str
    default: str
    is_switch: bool


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return "\n".join(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else repr(value).removesuffix(".0")


def _rules(policy: Policy, keys: list[str]) -> Iterator[Rule]:
    for key in keys:
        field = _RULES[key]
        texts = _text(getattr(policy, key)), _text(field.default)
        yield Rule(
            key, _TITLES.get(key, key), str(field.description), *texts, field.annotation is bool
        )


@pages.get("/policy")
def rules() -> Response:
    """Show every rule with its value."""
    code, policy = edition(desk().folder / "policy.toml"), desk().site.policy
    groups = {title: [*keys] for title, keys in _GROUPS.items()}
    groups["Other rules"] += [key for key in _RULES if key not in _TITLES]
    listed = {title: list(_rules(policy, keys)) for title, keys in groups.items()}
    return show("policy", groups=listed, edition=code)


@action(pages, "/policy", "Saving the policy", ".rules")
def save() -> Response:
    """Write the rules that were changed."""
    path, back = desk().folder / "policy.toml", url_for(".rules")
    if request.form.get("edition") != edition(path):
        said = "Nothing was saved, because the policy changed meanwhile. Here it is as it is now."
        return go(back, said, kind="problem")
    policy, changes = desk().site.policy, {}
    for key in _RULES:
        text = request.form[key].replace("\r\n", "\n").strip()
        if text != _text(getattr(policy, key)):
            changes[key] = _value(key, text)
    change_settings(path, Policy, changes)
    if not changes:
        return go(back, "Nothing was changed.")
    changed = "; ".join(_TITLES.get(key, key) for key in changes)
    return go(back, f"Saved: {changed}. That holds for approved studies too.")


def _value(key: str, text: str) -> object:
    field = _RULES[key]
    if field.annotation is bool:
        return text == "yes"
    if not text and field.default is None:
        return None
    if key == "allowed_columns":
        return [line.strip() for line in text.splitlines() if line.strip()]
    if re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", text):  # much of the world writes thousands so
        raise InputError(
            f"{_TITLES.get(key, key)}: {text} can be read in two ways. Write "
            f"{text.replace('.', '')} or {float(text):g}."
        )
    for kind in (int, float):
        try:
            if math.isfinite(number := kind(text)):
                return number
        except (ValueError, OverflowError):
            continue
    raise InputError(f"{_TITLES.get(key, key)}: give a number, with a point if it has decimals.")
