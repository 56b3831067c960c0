"""Who says what to whom: the roster, the schedule of steps and their messages."""
