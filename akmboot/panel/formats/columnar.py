"""Parquet and Arrow (Feather) files."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import polars as pl

from akmboot.panel.formats.source import Source


class _Columnar(Source):
    kind: ClassVar[str]

    @abstractmethod
    def _scan(self) -> pl.LazyFrame: ...

    def _open(self, wanted: Sequence[str]) -> None:
        with self._whole(self.kind):
            self.names = self._scan().collect_schema().names()
            self.rows = self._scan().select(pl.len()).collect().item()

    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        with self._whole(self.kind):
            frame = self._scan().select(pl.nth(places)).slice(0, limit).collect()
        yield frame


class Parquet(_Columnar):
    kind = "Parquet"

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(self.path, glob=False, hive_partitioning=False)


class Arrow(_Columnar):
    kind = "Arrow (Feather version 2)"

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_ipc(self.path, glob=False, hive_partitioning=False)
