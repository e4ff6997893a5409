"""What a reader of the results should know about input that can be used as it is."""

from akmboot.kernels.jit import Flags
from akmboot.panel.census import Census
from akmboot.runtime.messages import Messages

LARGEST_LOG_WAGE, _LARGEST_LOG_VARIANCE = 30.0, 9.0


def note_unknown(key: str, is_unknown: Flags, messages: Messages) -> None:
    if count := int(is_unknown.sum()):
        messages.note(
            f"Rows that do not meet {key} because a value is missing: {messages.count(count)}. Stata takes a missing "
            "value to be larger than any number. Say what you mean with missing(x) or !missing(x)."
        )


def note_outcome(name: str, census: Census, messages: Messages) -> None:
    if (census.outcome_mean or 0) > LARGEST_LOG_WAGE or (census.outcome_var or 0) > _LARGEST_LOG_VARIANCE:
        messages.note(
            f"The outcome '{name}' is too large or too spread out for a log wage. If it is a wage in levels, its "
            f"logarithm is data.derive: {{log_wage: ln({name})}}."
        )


def note_selection(before: Census, after: Census, messages: Messages) -> None:
    rows, firms = 1 - after.rows / before.rows, 1 - after.firms / before.firms
    if max(rows, firms) >= 0.5:
        messages.note(
            f"Selection removed {rows:.0%} of the rows and {firms:.0%} of the firms. "
            "The results describe only the part that movers connect well; the sample table shows how it differs."
        )
