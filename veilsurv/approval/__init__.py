"""What a steward is told before approving a study: one record, its words, and two renderings.

`decision.Decision.of(review)` makes the record. `text` lays it out for a terminal, and `statement`
as a Word document.
"""
