"""What a run tells its user: warnings, notes and progress."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, SupportsInt

from akmboot.errors import AkmbootError, about_models

_log = logging.getLogger("akmboot")


class Display:
    """Receives a run's events. This one passes them to the `akmboot` logger; the command line draws them."""

    def started(self, stage: str) -> None:
        pass

    def advanced(self, done: int, total: int) -> None:
        pass

    def finished(self, stage: str, seconds: float) -> None:
        self.note(f"{stage}: done in {seconds:.1f} s")

    def note(self, message: str) -> None:
        _log.info(message)

    def warning(self, message: str) -> None:
        _log.warning(message)


class _Silence(Display):
    def note(self, message: str) -> None:
        pass

    def warning(self, message: str) -> None:
        pass


class Message(NamedTuple):
    text: str
    is_warning: bool
    model: str | None


class Messages:
    """Shows each warning and note once, with the models that it holds for, and keeps them for run.json."""

    def __init__(self, display: Display | None = None) -> None:
        self.display = display or Display()
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.model: str | None = None
        """The model that is being worked on, if messages are to name it."""
        self.history: list[Message] = []
        """All that was said, with repeats. A checkpoint keeps its own part of it."""
        self.count_step = 1
        """Counts of rows are rounded to multiples of this, as the disclosure rules may ask."""
        self._waiting: dict[Message, dict[str, None]] | None = None

    def count(self, exact: SupportsInt) -> str:
        """Returns a number of rows, workers or firms as a message may give it."""
        rounded = self.rounded(exact)
        return f"{rounded:,}" if rounded or not int(exact) else f"under {self.count_step:,}"

    def rounded(self, exact: SupportsInt) -> int:
        return (int(exact) + self.count_step // 2) // self.count_step * self.count_step

    @classmethod
    def silent(cls) -> "Messages":
        """Returns messages that nobody sees, for side computations that are not about the run's results."""
        return cls(_Silence())

    def warn(self, text: str) -> None:
        self.say(Message(text, True, self.model))

    def note(self, text: str) -> None:
        """Says something about how to read the results that needs no action."""
        self.say(Message(text, False, self.model))

    def say(self, message: Message) -> None:
        self.history.append(message)
        if message.model is None:
            self._show(message.text, message.is_warning)
        elif self._waiting is None:
            self._show(about_models([message.model], message.text), message.is_warning)
        else:
            self._waiting.setdefault(message._replace(model=None), {})[message.model] = None

    def _show(self, text: str, is_warning: bool) -> None:
        said, show = (self.warnings, self.display.warning) if is_warning else (self.notes, self.display.note)
        if text not in said:
            said.append(text)
            show(text)

    @contextmanager
    def about(self, model: str | None) -> Iterator[None]:
        """Inside this, warnings, notes and errors name the model, if it has a name."""
        before, self.model = self.model, model
        try:
            yield
        except AkmbootError as error:
            raise (error if model is None else error.within(f"Model {model}")) from None
        finally:
            self.model = before

    @contextmanager
    def gathered(self) -> Iterator[None]:
        """Holds back what is said of models until the end, so that one message can name all that it holds for."""
        waiting: dict[Message, dict[str, None]] = {}
        self._waiting = waiting
        try:
            yield
        finally:
            self._waiting = None
            for message, models in waiting.items():
                self._show(about_models(list(models), message.text), message.is_warning)
