"""Pieces that the report's sentences share."""

import math

from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.rows import Row
from veilsurv.report.view import ResultView


def log_rank(row: Row) -> str:
    """Name the test behind a hazard ratio's p-value."""
    return "adjusted log-rank" if row.entry.adjusted else "log-rank"


def stated(result: ResultView, row: Row, *, in_full: bool = False) -> str:
    """Word an estimate as "0.067 (0.021 to 0.114)", or `in_full` with its level and p-value."""
    study = result.study
    if math.isnan(row.estimate):
        return words.interval_text(row)
    threshold = study.threshold if row.entry is study.primary else None
    estimate, lower, upper = words.numbers(row, result.rows.own(row), threshold)
    if row.entry.scale.in_time and study.time_unit:
        estimate += f" {study.time_unit}"
    limits = f"{lower} to {upper}"
    if in_full:
        level = words.level_text(study) if row.entry.is_contrast else words.percent(study.level)
        limits = f"{level} interval {limits}"
    if in_full and study.margin is None and not math.isnan(row.p_value):
        limits += f"; {log_rank(row)} " if row.entry.reads("hazard") else "; "
        limits += words.p_clause(row.p_value)
    return f"{estimate} ({limits})"


def for_each_arm(study: Study, sentences: dict[int, str]) -> str:
    """Join the arms' sentences, or give just one if it is the same for all."""
    if len(set(sentences.values())) == 1 and len(sentences) == len(study.arm_names) - 1:
        return next(iter(sentences.values()))
    return " ".join(f"{words.arm_name(study, arm)}: {text}" for arm, text in sentences.items())
